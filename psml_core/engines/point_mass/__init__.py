"""The likelihood of a chain with one hidden state, by quadrature on a moving grid."""
