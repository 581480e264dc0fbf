# Which values of a NONMEM program depend on which others, and in which rows of the data.
#
# A *root* is something that the model takes from the program, such as `Y` or `DADT(1)`. It is a list
# of its `value`, and of an expression for the `rows` in which that value matters.

#' The names that depend on more than the data
#' @inheritParams define
#' @param beside Character: inputs that count as data.
#' @noRd
modelled_names <- function(program, beside = NULL) {
  inputs <- setdiff(
    unlist(lapply(c(program$definitions, program$inputs), all.vars)),
    names(program$definitions)
  )
  dependents(
    program$definitions,
    setdiff(c(inputs, names(program$refusals)), c(names(program$data), beside))
  )
}

#' An expression of the data that says in which rows some roots depend on some names
#'
#' A branch that a row's data do not take does not count, nor does a term that they multiply by zero.
#' @inheritParams define
#' @param roots List of roots.
#' @param flags Named list: for each name, an expression for the rows in which it counts.
#' @param modelled Character, from `modelled_names()`.
#' @noRd
rows_depending <- function(program, roots, flags, modelled = modelled_names(program)) {
  force(modelled)
  is_data <- function(expr) !any(all.vars(expr) %in% modelled)
  depends <- function(expr) {
    if (!any(all.vars(expr) %in% names(flags))) {
      return(0)
    }
    if (is.symbol(expr)) {
      return(flags[[as.character(expr)]])
    }
    operands <- as.list(expr)[-1]
    each <- lapply(operands, depends)
    gate <- Find(is_data, operands)
    if (callee(expr) == "ifelse" && is_data(operands[[1]])) {
      folded("ifelse", operands[[1]], each[[2]], each[[3]])
    } else if (callee(expr) %in% c("*", "&") && !is.null(gate)) {
      folded("&", folded("!=", gate, 0), joined_by("|", each))
    } else {
      joined_by("|", each)
    }
  }
  # What a value depended on in the previous record is asked of that value's own name.
  definitions <- within_row(program, lapply(roots, `[[`, "value"))
  for (name in setdiff(
    intersect(names(definitions), dependents(definitions, names(flags))),
    names(flags)
  )) {
    flags[[name]] <- define(program, "depends", depends(definitions[[name]]))
  }
  of_root <- function(root) define(program, "depends", folded("&", root$rows, depends(root$value)))
  Reduce(\(a, b) define(program, "depends", folded("|", a, b)), lapply(roots, of_root), 0)
}

#' A copy of an expression's definitions, in which some names have other values
#' @inheritParams define
#' @param values Named list of expressions.
#' @return The copy of `expr`.
#' @noRd
copied <- function(program, expr, values) {
  force(expr)
  definitions <- within_row(program, list(expr))
  changed <- setdiff(dependents(definitions, names(values)), names(values))
  for (name in intersect(names(definitions), changed)) {
    values[[name]] <- define(
      program,
      sub("[.][^.]*$", "", name),
      substituted(definitions[[name]], values)
    )
  }
  substituted(expr, values)
}

#' An expression of the data as it was in the latest earlier row that met a condition
#' @inheritParams define
#' @param when Expression of the data.
#' @noRd
carried <- function(program, expr, when) {
  kept <- define(program, "carried", quote(previous(ID)))
  latest <- define(program, "carried", call("ifelse", when, expr, kept))
  program$definitions[[as.character(kept)]] <- call("previous", latest)
  kept
}

#' The definitions that give a row's own values, without those kept from the row before
#' @inheritParams define
#' @param exprs List of expressions: those whose definitions are wanted.
#' @noRd
within_row <- function(program, exprs) {
  definitions <- needed_definitions(program$definitions, exprs)
  definitions[vapply(definitions, callee, "") != "previous"]
}

#' The same expression for each of some names
#' @param names Character.
#' @inheritParams define
#' @noRd
each_as <- function(names, expr) stats::setNames(rep(list(expr), length(names)), names)

#' Whether any row of the run's data meets a condition
#' @inheritParams define
#' @noRd
occurs <- function(program, expr) any(on_data(program, expr) != 0, na.rm = TRUE)
