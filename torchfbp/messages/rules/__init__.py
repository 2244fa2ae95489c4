"""How one edge or factor turns cavities into messages: one file per rule."""
