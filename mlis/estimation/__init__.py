"""From a proposal to a probability with an honest error bar."""
