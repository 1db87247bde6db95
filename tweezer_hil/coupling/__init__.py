"""How the nodes are coupled."""
