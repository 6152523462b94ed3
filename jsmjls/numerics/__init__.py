"""Arrays, trees and small linear algebra, and every use of an internal of JAX or XLA."""
