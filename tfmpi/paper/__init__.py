"""The paper's own forms: its matrices, its transport between filters, and its graphene."""
