"""Machine-learned importance sampling: a network maps excursions back to the inputs that cause them."""
