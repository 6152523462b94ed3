"""Mean-square growth rates, from the real holding times."""
