"""The Hamiltonian route, beside nutpie."""
