# The expression graph: a list of terms, each an operation on earlier terms.
#
# Leaves are "number", "parameter" (a position among the structural parameters), "effect" (a row of
# the table of random effects), "symbol" (a position among the names still to be found in the data)
# and "external" (the user's function). A term named after a density is the log-density, or with the
# value -1 or 1 the log of the distribution's lower or upper tail.

#' An empty graph
#' @return Environment.
#' @noRd
new_graph <- function() {
  list2env(list(op = character(), value = numeric(), operands = list(), symbols = list()))
}

#' Add a term
#' @param graph Environment from `new_graph()`.
#' @param op String.
#' @param operands Integer: earlier terms.
#' @param value Number.
#' @return Integer: the term's position.
#' @noRd
add_term <- function(graph, op, operands = integer(), value = 0) {
  force(operands)
  force(value)
  position <- length(graph$op) + 1L
  check_limit(position, "terms", "operations in a model")
  graph$op[[position]] <- op
  graph$value[[position]] <- value
  graph$operands[[position]] <- operands
  position
}

#' Add a number
#' @inheritParams add_term
#' @noRd
add_number <- function(graph, value) add_term(graph, "number", value = as.double(value))

#' Add something to be read from the data
#' @inheritParams add_term
#' @param name String: a column, or a number of the formula's environment.
#' @param among NULL, or character: then the term is 1 where the column has one of these texts.
#' @noRd
add_symbol <- function(graph, name, among = NULL) add_leaf(graph, list(name = name, among = among))

#' Add something that R works out from a column once the data are there
#' @inheritParams add_symbol
#' @param view String: what to take from it. See `read_view()`.
#' @param ... Further named elements of the symbol.
#' @noRd
add_view <- function(graph, name, view, ...) add_leaf(graph, list(name = name, view = view, ...))

#' Add a term for one of the graph's symbols, each of which is stored once
#' @inheritParams add_term
#' @param symbol Any object that stands for data.
#' @noRd
add_leaf <- function(graph, symbol) {
  position <- Position(function(other) identical(other, symbol), graph$symbols)
  if (is.na(position)) {
    position <- length(graph$symbols) + 1
    graph$symbols[[position]] <- symbol
  }
  add_term(graph, "symbol", value = position)
}

#' A finished graph as plain data
#' @inheritParams add_term
#' @noRd
graph_terms <- function(graph) mget(c("op", "value", "operands"), graph)

#' Which terms some others depend on
#' @param terms List from `graph_terms()`.
#' @param roots Integer: positions.
#' @return Logical, one per term.
#' @noRd
terms_needed <- function(terms, roots) {
  needed <- seq_along(terms$op) %in% roots
  for (position in rev(seq_along(needed))) {
    if (needed[[position]]) needed[terms$operands[[position]]] <- TRUE
  }
  needed
}

#' The graph reduced to the terms that the outputs depend on
#' @inheritParams add_term
#' @param outputs Integer: the terms that the observations take.
#' @return List: `terms`, `symbols` and `outputs`.
#' @noRd
prune_graph <- function(graph, outputs) {
  terms <- graph_terms(graph)
  needed <- terms_needed(terms, outputs)
  numbers <- cumsum(needed)
  renumber <- function(operands) `names<-`(numbers[operands], names(operands))
  terms <- table_rows(terms, needed)
  terms$operands <- lapply(terms$operands, renumber)
  is_symbol <- terms$op == "symbol"
  used <- unique(terms$value[is_symbol])
  terms$value[is_symbol] <- match(terms$value[is_symbol], used)
  list(terms = terms, symbols = graph$symbols[used], outputs = renumber(outputs))
}

#' A finished graph with some terms replaced
#' @param lowered List from `prune_graph()`.
#' @param replace Function of the new graph and a term's old position that gives a term, or NULL to
#'   keep it.
#' @return `lowered`, with new `terms`, `symbols` and `outputs`.
#' @noRd
rewrite_graph <- function(lowered, replace) {
  graph <- new_graph()
  graph$symbols <- as.list(lowered$symbols)
  copies <- copy_terms(graph, lowered$terms, lowered$outputs, function(at) replace(graph, at))
  outputs <- stats::setNames(copies[lowered$outputs], names(lowered$outputs))
  lowered[c("terms", "symbols", "outputs")] <- prune_graph(graph, outputs)
  lowered
}

#' Protect the missing values that a formula tests for. The core would otherwise fill them in, as it
#' does for dose rows, wherever a column is constant within each subject.
#' @param lowered List from `prune_graph()`.
#' @param columns List: each symbol's numbers, or NULL.
#' @param subject Integer, one per row.
#' @param observed Logical, one per row.
#' @param is_exempt Logical, one per symbol.
#' @return List: `statements`, which is the new `lowered`, and its `columns`.
#' @noRd
keep_missing <- function(lowered, columns, subject, observed, is_exempt = FALSE) {
  would_be_filled <- function(values) {
    if (!anyNA(values)) {
      return(FALSE)
    }
    has <- !is.na(values)
    firsts <- values[has][match(subject, subject[has])]
    any(observed & !has & !is.na(firsts)) && all(values[has] == firsts[has])
  }
  at_risk <- which(vapply(columns, would_be_filled, NA) & !is_exempt)
  if (!length(at_risk)) {
    return(list(statements = lowered, columns = columns))
  }
  names <- vapply(lowered$symbols, function(symbol) if (is.list(symbol)) symbol$name else "", "")
  lowered$symbols <- unname(Map(list, name = names, values = columns, key = seq_along(names)))
  lowered <- rewrite_graph(lowered, function(graph, at) {
    position <- lowered$terms$value[[at]]
    if (lowered$terms$op[[at]] == "symbol" && position %in% at_risk) {
      is_missing <- is.na(columns[[position]])
      flags <- replace(as.double(is_missing), is_missing & !observed, NA)
      flag <- add_leaf(graph, list(name = names[[position]], values = flags))
      column <- add_term(graph, "symbol", value = position)
      add_term(graph, "ifelse", c(flag, add_number(graph, NaN), column))
    }
  })
  list(statements = lowered, columns = lapply(lowered$symbols, `[[`, "values"))
}

#' Copy what some terms need into another graph
#' @param graph Environment from `new_graph()`.
#' @param terms List from `graph_terms()`.
#' @param roots Integer.
#' @param replace Function of a term's position that gives a new term, or NULL to copy it.
#' @return Integer: each term's new position.
#' @noRd
copy_terms <- function(graph, terms, roots, replace) {
  copies <- integer(length(terms$op))
  for (at in which(terms_needed(terms, roots))) {
    operands <- stats::setNames(copies[terms$operands[[at]]], names(terms$operands[[at]]))
    copies[[at]] <- replace(at) %||% add_term(graph, terms$op[[at]], operands, terms$value[[at]])
  }
  copies
}

#' Whether two terms are the same expression
#' @param a,b Integers.
#' @param graph Environment from `new_graph()`.
#' @noRd
is_same_term <- function(a, b, graph) {
  node <- function(term) {
    operands <- graph$operands[[term]]
    list(graph$op[[term]], graph$value[[term]], length(operands), names(operands))
  }
  same <- function(a, b) is_same_term(a, b, graph)
  a == b ||
    (identical(node(a), node(b)) &&
      all(unlist(Map(same, graph$operands[[a]], graph$operands[[b]]))))
}
