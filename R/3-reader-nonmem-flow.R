# Which values of a NONMEM program depend on which others, and in which rows of the data.
#
# An *expression of the data* is one that depends on nothing else, so that R can compute it in every
# row. All other names are *modelled*. A *root* is something that the model takes from the program,
# such as `Y` or `DADT(1)`: a list of its `value`, and of the `rows` in which that value matters.

#' The names that depend on more than the data
#' @inheritParams define
#' @param beside Character: inputs that count as data.
#' @noRd
modelled_names <- function(program, beside = NULL) {
  read <- unlist(lapply(c(program$definitions, program$inputs), all.vars))
  known <- c(names(program$definitions), names(program$data), beside)
  dependents(program$definitions, union(setdiff(read, known), names(program$refusals)))
}

#' Whether an expression reads any of some names itself
#' @inheritParams define
#' @param names Character.
#' @noRd
reads_any <- function(expr, names) any(all.vars(expr) %in% names)

#' The definitions that give a row's own values, without those kept from the row before
#' @inheritParams define
#' @param exprs List of expressions: those whose definitions are wanted.
#' @noRd
within_row <- function(program, exprs) {
  definitions <- needed_definitions(program$definitions, exprs)
  definitions[vapply(definitions, callee, "") != "previous"]
}

#' The inputs and kept values that some expressions read in their own row
#' @inheritParams within_row
#' @noRd
row_inputs <- function(program, exprs) inputs_of(within_row(program, exprs), exprs)

#' Carry a property from some names through all definitions that depend on them
#' @inheritParams within_row
#' @param known Named list: the property of those names, as expressions.
#' @param rule Function of a definition and of `known`, which gives the definition's property.
#' @return `known`, with the properties of the definitions.
#' @noRd
propagated <- function(program, exprs, known, rule) {
  definitions <- within_row(program, exprs)
  reached <- setdiff(dependents(definitions, names(known)), names(known))
  for (name in intersect(names(definitions), reached)) {
    known[[name]] <- define(program, unversioned(name), rule(definitions[[name]], known))
  }
  known
}

#' A copy of an expression's definitions, in which some names have other values
#' @inheritParams define
#' @param values Named list of expressions.
#' @return The copy of `expr`.
#' @noRd
copied <- function(program, expr, values) {
  force(expr)
  substituted(expr, propagated(program, list(expr), values, substituted))
}

#' An expression of the data for the rows in which some roots depend on some names
#'
#' A branch that a row's data do not take does not count, nor does a term multiplied by zero.
#' @inheritParams define
#' @param roots List of roots.
#' @param flags Named list: for each name, an expression of the data for the rows where it counts.
#' @param modelled Character, from `modelled_names()`.
#' @noRd
rows_depending <- function(program, roots, flags, modelled = modelled_names(program)) {
  force(modelled)
  depends <- function(expr, flags) {
    if (!reads_any(expr, names(flags))) {
      return(0)
    }
    if (is.symbol(expr)) {
      return(flags[[as.character(expr)]])
    }
    operands <- as.list(expr)[-1]
    each <- lapply(operands, depends, flags)
    if (callee(expr) != "ifelse") {
      return(folded("&", may_be_nonzero(program, expr, modelled), joined_by("|", each)))
    }
    test <- may_be_nonzero(program, operands[[1]], modelled)
    if (!reads_any(operands[[1]], modelled)) {
      return(folded("ifelse", test, each[[2]], each[[3]]))
    }
    joined_by("|", list(each[[1]], folded("&", test, each[[2]]), each[[3]]))
  }
  flags <- propagated(program, lapply(roots, `[[`, "value"), flags, depends)
  with_root <- function(rows, root) {
    own <- folded("&", root$rows, depends(root$value, flags))
    define(program, "depends", folded("|", rows, own))
  }
  Reduce(with_root, roots, 0)
}

#' An expression of the data that is false where a product or a condition is sure to be zero
#' @inheritParams rows_depending
#' @inheritParams define
#' @noRd
may_be_nonzero <- function(program, expr, modelled) {
  if (!reads_any(expr, modelled)) {
    return(folded("!=", expr, 0))
  }
  value <- resolved(expr, program$definitions)
  if (callee(value) != "&" && callee(expr) != "*") {
    return(1)
  }
  joined_by("&", lapply(as.list(value)[-1], may_be_nonzero, program = program, modelled), 1)
}

#' An expression of the data as it was in the latest earlier row that met a condition
#' @inheritParams define
#' @param when Expression of the data.
#' @noRd
carried <- function(program, expr, when) {
  latest <- define(program, "latest", call("latest", expr, when))
  define(program, "carried", call("previous", latest))
}

#' An expression for whether an earlier row of the same individual met a condition
#' @inheritParams carried
#' @noRd
has_happened <- function(program, when) {
  call("==", carried(program, program$inputs$NIREC, when), program$inputs$NIREC)
}

#' The same expression for each of some names
#' @param names Character.
#' @inheritParams define
#' @noRd
each_as <- function(names, expr) stats::setNames(rep(list(expr), length(names)), names)

#' Some names as symbols, in a list with those names
#' @param names Character.
#' @noRd
named_symbols <- function(names) lapply(stats::setNames(nm = names), as.name)

#' Whether any row of the run's data meets a condition
#' @inheritParams define
#' @noRd
occurs <- function(program, expr) any(on_data(program, expr) != 0, na.rm = TRUE)

#' Whether any of some columns changes between an individual's records, in the run's data
#' @inheritParams define
#' @param names Character.
#' @noRd
change_within_individuals <- function(program, names) {
  changes <- function(column) {
    occurs(program, call("&", call("!=", column, carried(program, column, 1)), program$is_later))
  }
  any(vapply(named_symbols(names), changes, NA))
}
