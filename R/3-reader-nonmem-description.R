# Completing the description of a NONMEM model: its parameters, effects and rules for data.

#' The model of a program that has been written as a formula
#' @inheritParams write_formula
#' @param written List from `write_formula()`.
#' @param read Character: the parameters and effects that the model has, and any other names.
#' @param endpoints List from `read_nonmem_endpoints()`.
#' @noRd
describe_nonmem_model <- function(program, written, read, endpoints = program$endpoints) {
  table <- program$table
  omegas <- program$omegas
  mixture <- program$mixture
  for (name in intersect(mixture$terms, read)) {
    abort(
      "nonmem",
      "{ticked(name)} is used both in `$MIX` and in the model, which is not supported."
    )
  }
  residuals <- unlist(lapply(endpoints, `[[`, "residual_terms"), use.names = FALSE)
  is_used <- table$name %in% c(read, residuals, mixture$terms)
  all_etas <- unlist(lapply(omegas, function(block) eta_names(block$index[!block$is_fixed])))
  unused <- c(table$name[!is_used & !table$is_fixed], setdiff(all_etas, read))
  if (length(unused)) {
    program$notes <- c(
      program$notes,
      fill_in("The likelihood does not depend on {ticked(unused)}: not estimated.")
    )
  }
  omegas <- compact(lapply(omegas, used_part, read))
  table <- Map(c, table_rows(table, is_used), covariance_entries(omegas, "OMEGA"))
  if (!is.null(mixture)) {
    table <- Map(c, table, list("MIXNUM", 1, -Inf, Inf, FALSE, NA))
  }
  levels <- vapply(omegas, `[[`, "", "level")
  blocks <- split(
    lapply(omegas, \(block) eta_names(block$index)),
    factor(levels, sort(union("", levels), method = "radix"))
  )
  parts <- read_nonmem_formula(written$formula, table, c(read, "MIXNUM"), blocks)
  for (k in which(lengths(lapply(endpoints, `[[`, "error")) > 0)) {
    parts$observations$endpoints[[k]][c("error", "residual_terms", "residual_scale")] <- c(
      endpoints[[k]][c("error", "residual_terms")],
      "variance"
    )
  }
  parts$statements$individual <- written$individual
  parts$odds_terms <- mixture$terms
  parts$information <- "observed"
  drawn <- Filter(\(call) callee(call) != "log_density", lapply(endpoints, `[[`, "distribution"))
  parts$observations$is_conditional <- "DV" %in% dependencies(program$definitions, drawn)
  parts$source <- structure(list(formula = written$formula), class = "latentfim_nonmem_source")
  parts$data_rules <- new_data_rules(
    group = program$group %||% "ID",
    start = "first record",
    additional_doses = "series before rows",
    computed = written$computed,
    program = "NONMEM",
    wording = list(
      compartments = "PREDPP",
      symbol = "the control stream reads it",
      combined_error = "an additive `EPS` beside the proportional one",
      fixed_floor = "an additive `EPS` whose variance is fixed",
      censoring = "write their probability with `F_FLAG`"
    )
  )
  by_name <- function(column, is_kept = TRUE) stats::setNames(table[[column]], table$name)[is_kept]
  classes <- stats::setNames(
    as.double(mixture$numbers),
    paste0("MIXNUM.", seq_along(mixture$numbers), recycle0 = TRUE)
  )
  is_bounded <- startsWith(table$name, "THETA") & !table$is_fixed
  new_mixed_model(
    parts,
    covariates = list(),
    classes = mixture$classes,
    censored = if (".censored" %in% names(program$columns)) ".censored",
    fixed = c(by_name("value", table$is_fixed), classes),
    lower = by_name("lower", is_bounded),
    upper = by_name("upper", is_bounded)
  )
}

#' The part of a block of `OMEGA` whose etas the model reads, or NULL
#' @param block List: one of `read_covariance_blocks()`.
#' @param read Character.
#' @noRd
used_part <- function(block, read) {
  is_used <- eta_names(block$index) %in% read
  if (any(is_used)) {
    block$matrix <- block$matrix[is_used, is_used, drop = FALSE]
    replace(block, c("index", "labels"), list(block$index[is_used], block$labels[is_used]))
  }
}

#' The parts of a model that come from its translated code
#' @param formula Formula.
#' @param table A table of all parameters: `name`, `value`, `lower`, `upper` and `label`.
#' @param read Character: includes the parameters that the formula reads.
#' @param levels List by level, the subjects' first: the blocks of ETAs.
#' @noRd
read_nonmem_formula <- function(formula, table, read, levels) {
  structural <- intersect(table$name, read)
  effects <- new_effects(levels[[1]], levels[-1], is_leaf = TRUE)
  inputs <- c(structural, effects$name)
  check_limit(length(inputs), "structural", "THETAs and ETAs in a model's code")
  parts <- read_formula(formula, inputs, may_be_unused = TRUE)
  # A name that is no parameter is a column, whatever the workspace holds.
  parts$statements$constants <- numeric()
  initial <- stats::setNames(table$value, table$name)
  references <- find_references(parts$statements, inputs, levels, initial)
  scales <- theta_scales(table, references)
  parts$parameters <- declare_parameters(initial[structural], scales[structural])
  parts$effects <- effects
  labels <- stats::setNames(table$label, table$name)
  with_leaf_effects(parts, initial, labels, effects$name, references)
}
