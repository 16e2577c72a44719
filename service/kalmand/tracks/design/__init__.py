"""From a config to the structs that kernels run on, refusing what does not fit together."""

from kalmand.tracks.design.assembly import Design, design_of, load_design

__all__ = ["Design", "design_of", "load_design"]
