"""Models: which supports are allowed."""

from .base import Joint, Model
from .nested import Block, Hierarchical, Levels, Sparse
from .runs import Clustered
from .wavelet_tree import WaveletTree

__all__ = ["Block", "Clustered", "Hierarchical", "Joint", "Levels", "Model", "Sparse", "WaveletTree"]
