"""The search that counts waiting in queues: its books, its random changes, and the annealer that judges them."""
