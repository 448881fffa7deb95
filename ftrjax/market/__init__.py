"""Bidders, auctions, best responses and equilibria."""
