"""Rewrites under which a problem's program does not grow with its terms, or with its leaves."""
