"""From runs to pairs of states and readings, and the folds that hold some out."""
