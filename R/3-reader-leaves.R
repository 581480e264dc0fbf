# What the readers of nlmixr2 and NONMEM share. Their code names its random effects, so links and
# mu-referenced parameters must be found from the graph.

#' The parts of a model with all its parameters declared, and its random effects as leaves
#' @param parts List with the structural `parameters`, the `effects`, and a graph that numbers the
#'   `etas` after those parameters.
#' @param initial,labels Named numbers and named strings: of all parameters.
#' @param etas Character.
#' @param references List from `find_references()`.
#' @noRd
with_leaf_effects <- function(parts, initial, labels, etas, references) {
  structural <- parts$parameters$name
  names <- names(initial)
  ranges <- vapply(references$ranges[names], \(range) range %||% c(0, 1), numeric(2))
  parts$parameters <- declare_parameters(
    initial,
    scale = parts$parameters$scale[match(names, structural)],
    label = unname(labels[names]),
    is_structural = names %in% structural,
    is_default = TRUE,
    link = unname(references$links[names]),
    link_low = ranges[1, ],
    link_width = ranges[2, ]
  )
  effects <- table_rows(parts$effects, order(match(parts$effects$name, etas)))
  effects$parameter <- as.character(references$owners[effects$name])
  terms <- parts$statements$terms
  is_eta <- terms$op == "parameter" & terms$value > length(structural)
  terms$op[is_eta] <- "effect"
  terms$value[is_eta] <- match(etas[terms$value[is_eta] - length(structural)], effects$name)
  parts$statements$terms <- terms
  parts$effects <- effects
  parts
}

#' The scales of the population values, which give their ranges
#' @param thetas A table of their `name`, `value`, `lower` and `upper`.
#' @param references List from `find_references()`.
#' @noRd
theta_scales <- function(thetas, references) {
  is_inside <- thetas$value > 0 & thetas$lower == 0 & !thetas$name %in% references$added
  scales <- on_scale("identity", thetas$name)
  scales[is_inside] <- ifelse(thetas$upper == 1 & thetas$value < 1, "logit", "log")[is_inside]
  replace(scales, thetas$name %in% references$factors, "log")
}
