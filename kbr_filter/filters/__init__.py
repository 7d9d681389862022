"""The filters, behind one interface."""
