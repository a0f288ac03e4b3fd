"""The compiled core: calling convention, linear algebra and projections onto halfspaces."""
