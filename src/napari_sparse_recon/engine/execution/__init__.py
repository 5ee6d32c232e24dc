"""This package solves the pieces, on this machine or a cluster, under the control of whoever watches."""
