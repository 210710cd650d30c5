"""The sum of all nonsmooth terms as one penalty with a prox, which lets the splitting methods take coupled terms."""
