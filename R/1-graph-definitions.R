# Definitions: a program in which every name is assigned once (static single assignment; Cytron and
# others 1991). It is a named list of expressions, and any name without a definition is an input.
#
# A definition may be a call that reads other rows:
# * `previous(x)`: the value in the row before, and 0 in the first row. Only this may close a cycle.
# * `latest(x, when)`: the value in the last row up to this one where `when` holds, or 0.
# * `cumsum(x)`, and `remaining(x, group)`: the sum from this row to the last of its group.
#
# All but `previous()`, which can run row by row, need whole columns.
column_functions <- c("latest", "cumsum", "remaining")

#' The functions that definitions may call
#' @param count Number of rows.
#' @return Environment, in which no other name is found.
#' @noRd
definition_functions <- function(count) {
  names <- intersect(
    c(vocabulary()$functions, "cumsum", "{", "<-"),
    ls(baseenv(), all.names = TRUE)
  )
  functions <- c(mget(names, baseenv()), plogis = stats::plogis, pnorm = stats::pnorm)
  functions$previous <- function(x) c(0, rep_len(x, count - 1))
  functions$remaining <- function(x, group) {
    stats::ave(rep_len(x, count), group, FUN = \(x) rev(cumsum(rev(x))))
  }
  functions$latest <- function(x, when) {
    c(0, rep_len(x, count))[cummax(seq_len(count) * !when %in% c(0, NA)) + 1]
  }
  # R's own would have the length of a condition that is one number.
  functions$ifelse <- function(test, yes, no) {
    ifelse(rep_len(test, max(lengths(list(test, yes, no)))), yes, no)
  }
  list2env(functions, parent = emptyenv())
}

#' A call, simplified where its operands are numbers
#' @param name String: one of `definition_functions()`.
#' @param ... Numbers and language objects.
#' @noRd
folded <- function(name, ...) {
  x <- list(...)
  if (all(vapply(x, is.numeric, NA))) {
    return(as.double(suppressWarnings(do.call(built_in(name), x))))
  }
  is <- function(k, value) length(x) >= k && identical(x[[k]], value)
  other <- function(value) {
    if (is(1, value)) {
      x[2][[1]]
    } else if (is(2, value)) {
      x[[1]]
    }
  }
  simpler <- switch(
    name,
    `+` = other(0),
    `-` = if (is(2, 0)) {
      x[[1]]
    } else if (is(1, 0)) {
      call("-", x[[2]])
    },
    `*` = ,
    `&` = if (is(1, 0) || is(2, 0)) 0 else other(1),
    `|` = if (is(1, 1) || is(2, 1)) {
      1
    } else if (is(1, x[[2]])) {
      x[[1]]
    } else {
      other(0)
    },
    `/` = ,
    `^` = if (is(2, 1) || (name == "/" && is(1, 0))) x[[1]],
    ifelse = if (is(1, 0) || is(2, x[[3]])) {
      x[[3]]
    } else if (is.numeric(x[[1]])) {
      x[[2]]
    }
  )
  simpler %||% as.call(c(as.name(name), x))
}

#' Expressions joined by an operator
#' @param name String: the operator.
#' @param exprs List of numbers and language objects.
#' @param none Number: the result if there are none.
#' @noRd
joined_by <- function(name, exprs, none = 0) Reduce(function(a, b) folded(name, a, b), exprs, none)

#' An expression with some names replaced, and simplified
#' @param expr Number or language object.
#' @param values Named list of such expressions.
#' @noRd
substituted <- function(expr, values) {
  if (is.symbol(expr)) {
    return(values[[as.character(expr)]] %||% expr)
  }
  if (!any(all.vars(expr) %in% names(values))) {
    return(expr)
  }
  operands <- lapply(as.list(expr)[-1], substituted, values)
  do.call(folded, c(callee(expr), operands), quote = TRUE)
}

#' What an expression stands for, if it is only the name of another
#' @inheritParams substituted
#' @param definitions Named list.
#' @noRd
resolved <- function(expr, definitions) {
  while (is.symbol(expr) && !is.null(definitions[[as.character(expr)]])) {
    expr <- definitions[[as.character(expr)]]
  }
  expr
}

#' The names of the definitions that depend on some names, and those names
#' @inheritParams resolved
#' @param names Character.
#' @noRd
dependents <- function(definitions, names) {
  reads <- lapply(definitions, all.vars)
  reachable(names, from = unlist(reads, use.names = FALSE), to = rep(names(reads), lengths(reads)))
}

#' The names that some expressions depend on, whether they are definitions or inputs
#' @inheritParams resolved
#' @param exprs List of expressions.
#' @noRd
dependencies <- function(definitions, exprs) {
  reads <- lapply(definitions, all.vars)
  names <- unique(as.character(unlist(lapply(exprs, all.vars))))
  reachable(names, from = rep(names(reads), lengths(reads)), to = unlist(reads, use.names = FALSE))
}

#' The inputs that some expressions depend on
#' @inheritParams dependencies
#' @noRd
inputs_of <- function(definitions, exprs) {
  setdiff(dependencies(definitions, exprs), names(definitions))
}

#' Some nodes of a directed graph, and all that they lead to
#' @param nodes,from,to Character: the nodes, and the two ends of each edge.
#' @noRd
reachable <- function(nodes, from, to) {
  found <- nodes
  while (length(nodes)) {
    nodes <- setdiff(to[from %in% nodes], found)
    found <- c(found, nodes)
  }
  found
}

#' The definitions that some expressions need, each after those that it reads in its own row
#' @inheritParams dependencies
#' @noRd
needed_definitions <- function(definitions, exprs) {
  left <- definitions[names(definitions) %in% dependencies(definitions, exprs)]
  reads <- lapply(left, function(expr) if (callee(expr) != "previous") all.vars(expr))
  # Most definitions already follow what they read. The others wait for a later round.
  ordered <- character()
  while (length(reads)) {
    reader <- rep(seq_along(reads), lengths(reads))
    is_ahead <- match(unlist(reads), names(reads), 0) >= reader
    waiting <- reachable(names(reads)[reader[is_ahead]], unlist(reads), names(reads)[reader])
    if (length(waiting) == length(reads) + sum(duplicated(waiting))) {
      abort("formula", "{ticked(sub('[.].*', '', waiting[[1]]))} is defined by itself.")
    }
    ordered <- c(ordered, setdiff(names(reads), waiting))
    reads <- reads[names(reads) %in% waiting]
  }
  left[ordered]
}

#' The values of some expressions in every row
#' @inheritParams dependencies
#' @param inputs Named list of numbers: for each input, one value or one per row.
#' @param count Number of rows.
#' @return List like `exprs`, of numbers.
#' @noRd
evaluate_definitions <- function(definitions, exprs, inputs, count) {
  left <- needed_definitions(definitions, exprs)
  values <- list2env(lapply(inputs, rep_len, count), parent = definition_functions(count))
  value_of <- function(expr) rep_len(as.double(suppressWarnings(eval(expr, values))), count)
  while (length(left)) {
    is_previous <- vapply(left, callee, "") == "previous"
    is_waiting <- vapply(left[is_previous], function(expr) any(all.vars(expr) %in% names(left)), NA)
    waiting <- dependents(left, names(which(is_waiting)))
    ready <- setdiff(names(left), waiting)
    for (name in ready) {
      values[[name]] <- value_of(left[[name]])
    }
    if (!length(ready)) {
      # What follows a function of whole columns must wait until those are known.
      later <- dependents(left, names(left)[vapply(left, callee, "") %in% column_functions])
      kept <- setdiff(names(which(is_previous)), later)
      recursive <- left[names(left) %in% dependencies(left, lapply(kept, as.name))]
      list2env(evaluate_row_by_row(recursive, values, count), values)
      ready <- names(recursive)
    }
    left <- left[!names(left) %in% ready]
  }
  lapply(exprs, value_of)
}

#' The values of definitions that depend on their own values in earlier rows
#' @inheritParams evaluate_definitions
#' @param values Environment: whole columns of all else that the definitions read.
#' @noRd
evaluate_row_by_row <- function(definitions, values, count) {
  is_previous <- vapply(definitions, callee, "") == "previous"
  assigned <- function(name) call("<-", as.name(name), definitions[[name]])
  step <- as.call(c(as.name("{"), lapply(names(definitions)[!is_previous], assigned)))
  sources <- lapply(definitions[is_previous], `[[`, 2)
  columns <- mget(setdiff(unlist(lapply(definitions, all.vars)), names(definitions)), values)
  row <- list2env(lapply(sources, function(source) 0), parent = parent.env(values))
  results <- matrix(0, length(definitions), count)
  suppressWarnings(
    for (k in seq_len(count)) {
      list2env(lapply(columns, `[[`, k), row)
      eval(step, row)
      results[, k] <- unlist(mget(names(definitions), row), use.names = FALSE)
      list2env(lapply(sources, eval, row), row)
    }
  )
  stats::setNames(matrix_columns(t(results)), names(definitions))
}

#' An expression without calls of `(`
#' @param expr Number or language object.
#' @noRd
without_parentheses <- function(expr) {
  if (callee(expr) == "(") {
    return(without_parentheses(expr[[2]]))
  }
  if (is.call(expr)) as.call(lapply(expr, without_parentheses)) else expr
}
