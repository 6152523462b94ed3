"""The paper's equations, and the control laws that come from them."""
