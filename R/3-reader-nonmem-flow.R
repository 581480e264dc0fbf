# Which rows of the data depend on which values of a NONMEM program: values kept from record to
# record, and the effects of occasions.
#
# A *root* is something that the model takes from the program, such as `Y` or `DADT(1)`. It is a list
# of its `value`, and of an expression for the `rows` in which that value matters.

#' Define the value that each variable keeps from the previous record, if the code reads one
#' @inheritParams define
#' @noRd
define_kept_values <- function(program) {
  reads <- unlist(lapply(c(program$definitions, program$current), all.vars))
  for (kept in setdiff(grep("[.]before$", reads, value = TRUE), names(program$definitions))) {
    name <- sub("[.]before$", "", kept)
    last <- program$current[[name]]
    program$definitions[[kept]] <- if (is.null(last)) {
      text <- "is not assigned, and is no data item or variable of NONMEM's that latentfim knows."
      refused_value(program, program$places[[name]], paste(ticked(name), text))
    } else {
      call("previous", last)
    }
  }
}

#' The names that depend on more than the data
#' @inheritParams define
#' @noRd
modelled_names <- function(program) {
  inputs <- setdiff(unlist(lapply(c(program$definitions, program$inputs), all.vars)), names(program$definitions))
  dependents(program$definitions, setdiff(c(inputs, names(program$refusals)), names(program$data)))
}

#' An expression of the data that says in which rows some roots depend on some names
#'
#' A branch that a row's data do not take does not count, nor does a term that they multiply by zero.
#' @inheritParams define
#' @param roots List of roots.
#' @param flags Named list: for each name, an expression for the rows in which it counts.
#' @noRd
rows_depending <- function(program, roots, flags) {
  modelled <- modelled_names(program)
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
  definitions <- needed_definitions(program$definitions, lapply(roots, `[[`, "value"))
  definitions <- definitions[vapply(definitions, callee, "") != "previous"]
  for (name in setdiff(intersect(names(definitions), dependents(definitions, names(flags))), names(flags))) {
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
  definitions <- needed_definitions(program$definitions, list(expr))
  definitions <- definitions[vapply(definitions, callee, "") != "previous"]
  changed <- setdiff(dependents(definitions, names(values)), names(values))
  for (name in intersect(names(definitions), changed)) {
    values[[name]] <- define(program, sub("[.][^.]*$", "", name), substituted(definitions[[name]], values))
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

#' Replace the kept values that depend on parameters, since the core sees one row at a time
#'
#' Most are never used, as where each `IF` of a series assigns a variable. One that is merely held
#' is computed afresh, from the data of the row that assigned it.
#' @inheritParams rows_depending
#' @noRd
resolve_kept_values <- function(program, roots) {
  definitions <- needed_definitions(program$definitions, lapply(roots, `[[`, "value"))
  kept <- intersect(names(which(vapply(definitions, callee, "") == "previous")), modelled_names(program))
  is_unset <- lapply(stats::setNames(nm = kept), function(name) 1)
  is_used <- function(flags) any(on_data(program, rows_depending(program, roots, flags)) != 0)
  values <- lapply(is_unset, function(flag) 0)
  if (length(kept) && is_used(is_unset)) {
    for (name in Filter(function(name) is_used(is_unset[name]), kept)) {
      held <- held_value(program, name, kept)
      values[[name]] <- held$value
      is_unset[[name]] <- held$is_unset
      if (is_used(is_unset[name])) {
        refuse_kept(program, name, "in an individual's record before any that assigns it")
      }
    }
  }
  if (length(kept)) {
    place <- program$places[[sub("[.]before$", "", kept[[1]])]]
    add_check(program, rows_depending(program, roots, is_unset), place, "reads a variable that it does not assign")
  }
  program$definitions[kept] <- values
}

#' The kept value of a variable that each record either assigns afresh or leaves alone
#' @inheritParams define
#' @param kept Character: all kept values that depend on parameters.
#' @return List of expressions: the `value`, and the rows in which it `is_unset`.
#' @noRd
held_value <- function(program, name, kept) {
  last <- program$current[[sub("[.]before$", "", name)]]
  definitions <- program$definitions[vapply(program$definitions, callee, "") != "previous"]
  changing <- dependents(definitions, kept)
  modelled <- modelled_names(program)
  is_held <- function(expr) {
    expr <- resolved(expr, definitions)
    if (callee(expr) == "ifelse" && !any(all.vars(expr[[2]]) %in% modelled)) {
      return(is_held(expr[[3]]) && is_held(expr[[4]]))
    }
    identical(expr, as.name(name)) || !any(all.vars(expr) %in% changing)
  }
  inputs <- setdiff(dependencies(definitions, list(last)), names(definitions))
  if (any(inputs %in% c(program$states, "time"))) {
    refuse_kept(program, name, "that depends on the compartments")
  }
  if (!is_held(last)) {
    refuse_kept(program, name, "that depends on parameters, and is changed from record to record")
  }
  is_stale <- rows_depending(program, list(list(value = last, rows = 1)), stats::setNames(list(1), name))
  is_fresh <- folded("!", is_stale)
  columns <- lapply(stats::setNames(nm = setdiff(inputs, modelled)), as.name)
  values <- c(lapply(columns, carried, program = program, when = is_fresh), stats::setNames(list(0), name))
  individual <- program$inputs$NIREC
  list(value = copied(program, last, values), is_unset = call("!=", carried(program, individual, is_fresh), individual))
}

#' Stop at a kept value
#' @inheritParams define
#' @param reason String.
#' @noRd
refuse_kept <- function(program, name, reason) {
  name <- sub("[.]before$", "", name)
  refuse_in(
    program$places[[name]],
    "the model reads the value of {ticked(name)} that was kept from an earlier record. latentfim ",
    "does not support a kept value {reason}."
  )
}

#' Turn blocks that are the `SAME` into one block with a value for each occasion
#'
#' That is exact if no row depends on two of the blocks, whatever the code does with them.
#' @inheritParams rows_depending
#' @param blocks List from `read_covariance_blocks()`.
#' @return The blocks that remain, each with its `level`: "" or the name of a computed column.
#' @noRd
find_occasions <- function(program, roots, blocks) {
  levels <- list()
  overlap <- function(uses) folded(">", joined_by("+", uses), 1)
  is_apart <- function(uses) !any(on_data(program, overlap(uses)) != 0)
  same <- vapply(blocks, `[[`, 1, "same")
  blocks <- lapply(blocks, c, level = "")
  for (first in unique(same[duplicated(same)])) {
    copies <- blocks[same == first]
    uses <- lapply(copies, function(block) {
      rows_depending(program, roots, lapply(stats::setNames(nm = eta_names(block$index)), \(name) 1))
    })
    if (!is_apart(uses)) {
      if (blocks[[first]]$is_fixed) next
      refuse_in(copies[[1]]$place, "blocks that are the `SAME` must belong to occasions, but one record depends on two of them.")
    }
    shared <- lapply(levels, function(level) if (length(level) == length(uses)) Map(folded, "|", level, uses))
    level <- c(names(Filter(\(uses) length(uses) && is_apart(uses), shared)), paste0(".occasion", length(levels) + 1))[[1]]
    levels[[level]] <- shared[[level]] %||% uses
    add_check(program, overlap(levels[[level]]), copies[[1]]$place, "depends on the effects of two occasions")
    blocks[[first]]$level <- level
    for (k in which(same == first)[-1]) {
      program$definitions[eta_names(blocks[[k]]$index)] <- lapply(eta_names(copies[[1]]$index), as.name)
      blocks[[k]]$level <- NA
    }
  }
  for (level in names(levels)) {
    numbers <- Map(folded, "*", levels[[level]], as.double(seq_along(levels[[level]])))
    program$columns[[level]] <- folded("pmax", joined_by("+", numbers), 1)
  }
  Filter(function(block) !is.na(block$level), blocks)
}

#' The names of some etas
#' @param index Integer.
#' @noRd
eta_names <- function(index) paste0("ETA(", index, ")", recycle0 = TRUE)
