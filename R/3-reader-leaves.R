# What the readers of nlmixr2 and NONMEM share: a formula that names its random effects, whose links
# and mu-referenced parameters must be found from the graph.

#' The parts of a model whose formula reads its random effects by name
#' @param formula Formula.
#' @param table A table of all parameters: `name`, `value`, `lower`, `upper` and `label`.
#' @param is_structural Logical: the parameters that the formula reads.
#' @inheritParams new_effects
#' @noRd
leaf_model_parts <- function(formula, table, is_structural, blocks, nested) {
  effects <- new_effects(blocks, nested, is_leaf = TRUE)
  structural <- table$name[is_structural]
  inputs <- c(structural, effects$name)
  check_limit(length(inputs), "structural", "parameters and random effects in a model's code")
  parts <- read_formula(formula, inputs, may_be_unused = TRUE)
  # A name that is no parameter is a column, whatever the workspace holds.
  parts$statements$constants <- numeric()
  initial <- stats::setNames(table$value, table$name)
  references <- find_references(parts$statements, inputs, c(list(blocks), nested), initial)
  ranges <- vapply(references$ranges[table$name], \(range) range %||% c(0, 1), numeric(2))
  parts$parameters <- declare_parameters(
    initial,
    scale = replace(unname(theta_scales(table, references)), !is_structural, NA),
    label = table$label,
    is_structural = is_structural,
    is_default = TRUE,
    link = unname(references$links[table$name]),
    link_low = ranges[1, ],
    link_width = ranges[2, ]
  )
  effects$parameter <- as.character(references$owners[effects$name])
  terms <- parts$statements$terms
  is_effect <- terms$op == "parameter" & terms$value > length(structural)
  terms$op[is_effect] <- "effect"
  terms$value[is_effect] <- terms$value[is_effect] - length(structural)
  parts$statements$terms <- terms
  c(parts, list(effects = effects))
}
