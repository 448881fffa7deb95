"""The network, its shift factors and the dispatch."""
