# A model's expression as a list of terms, each an operation on earlier terms.
#
# Leaves are "number", "parameter" (its position in `start`), "symbol" (its position among the names
# still to be found in the data) and "external" (the user's function). A density's name is its log,
# or with the value -1 or 1 the log of its distribution's lower or upper tail.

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

#' The graph without what a distribution does not depend on
#' @inheritParams add_term
#' @param distribution List: `family` and `operands`.
#' @return List: `terms`, `symbols` and `distribution`.
#' @noRd
prune_graph <- function(graph, distribution) {
  terms <- graph_terms(graph)
  needed <- terms_needed(terms, distribution$operands)
  numbers <- cumsum(needed)
  renumber <- function(operands) `names<-`(numbers[operands], names(operands))
  terms <- lapply(terms, `[`, needed)
  terms$operands <- lapply(terms$operands, renumber)
  is_symbol <- terms$op == "symbol"
  used <- unique(terms$value[is_symbol])
  terms$value[is_symbol] <- match(terms$value[is_symbol], used)
  distribution$operands <- renumber(distribution$operands)
  list(terms = terms, symbols = graph$symbols[used], distribution = distribution)
}

#' A finished graph with some terms replaced
#' @param lowered List from `prune_graph()`.
#' @param replace Function of the new graph and a term's old position that gives a term, or NULL to
#'   keep it.
#' @return `lowered`, with new `terms`, `symbols` and `distribution`.
#' @noRd
rewrite_graph <- function(lowered, replace) {
  graph <- new_graph()
  graph$symbols <- lowered$symbols
  terms <- lowered$terms
  copies <- integer(length(terms$op))
  moved <- function(operands) stats::setNames(copies[operands], names(operands))
  for (at in seq_along(copies)) {
    copies[[at]] <- replace(graph, at) %||%
      add_term(graph, terms$op[[at]], moved(terms$operands[[at]]), terms$value[[at]])
  }
  lowered$distribution$operands <- moved(lowered$distribution$operands)
  lowered[c("terms", "symbols", "distribution")] <- prune_graph(graph, lowered$distribution)
  lowered
}
