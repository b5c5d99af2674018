"""A reviewer's first doubts: is the finding head motion, one site, or smaller than it looks?"""
