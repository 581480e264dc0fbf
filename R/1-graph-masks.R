# Masked assignments in the user's functions, such as `y[late] <- exp(-k * t[late])`. Such a line
# can be computed row by row only if every column in it is subset by the same test, the "mask".

#' `name[test] <- value`
#' @param target,value Language objects: the two sides.
#' @inheritParams lower
#' @noRd
lower_masked_assignment <- function(target, value, scope) {
  graph <- scope$graph
  fail <- function(...) {
    abort(
      "formula",
      "{ticked(code_text(target))} cannot be assigned to{inside(scope)}: ",
      ...,
      ". Use `ifelse()`."
    )
  }
  is_masked <- is_subset(target) && is.symbol(target[[2]])
  test <- if (is_masked) lower_value(target[[3]], scope)
  old <- if (is_masked) lower_value(target[[2]], scope)
  if (!is_masked || is_known(test) || !is_test(test, graph) || is_known(old)) {
    fail("only a plain name can, or `name[test]` where both have a value per row")
  }
  subsets <- integer()
  unmask <- function(expr) {
    if (is_subset(expr) && identical(expr[[3]], target[[3]])) {
      whole <- lower_value(expr[[2]], scope)
      if (is_known(whole)) {
        fail(ticked(code_text(expr[[2]])), " has no value per row")
      }
      # A copy, so that the subset can be told from other uses of the whole.
      term <- add_term(graph, graph$op[[whole]], graph$operands[[whole]], graph$value[[whole]])
      subsets <<- c(subsets, term)
      scope$assigned[[paste0("[", term)]] <- term
      return(as.name(paste0("[", term)))
    }
    if (is.call(expr)) as.call(lapply(as.list(expr), unmask)) else expr
  }
  new <- lower(unmask(value), scope)
  scope$assigned[paste0("[", subsets)] <- NULL
  if (reads_rows(new, graph, subsets)) {
    fail("each column in its value must be subset by ", ticked(code_text(target[[3]])), " too")
  }
  operands <- c(false_if_na(test, graph), new, old)
  scope$assigned[[as.character(target[[2]])]] <- add_term(graph, "ifelse", operands)
  known(NULL)
}

#' Whether an expression is `x[i]`
#' @inheritParams lower
#' @noRd
is_subset <- function(expr) callee(expr) == "[" && length(expr) == 3

#' `numeric(length(x))` and `rep(value, length(x))`, which have one value for every row
#' @inheritParams lower
#' @noRd
lower_filled <- function(expr, scope) {
  name <- callee(expr)
  formal <- if (name == "rep") c("x", "times", "length.out") else "length"
  arguments <- match_arguments(expr, formal)
  counts <- arguments[names(arguments) != "x"]
  count <- if (length(counts) == 1) counts[[1]]
  is_length <- is.call(count) && identical(find_function(count[[1]], scope), "length")
  if (!is_length || is_known(lower_value(only_argument(count), scope))) {
    return(lower_constant(expr, scope))
  }
  value <- lower(arguments[["x"]] %||% 0, scope)
  if (reads_rows(value, scope$graph)) {
    refuse_function(name, scope)
  }
  value
}

#' Whether a term depends on the data
#' @inheritParams is_test
#' @param except Integer: terms to ignore, together with their operands.
#' @noRd
reads_rows <- function(term, graph, except = integer()) {
  terms <- graph_terms(graph)
  terms$op[except] <- "number"
  terms$operands[except] <- list(integer())
  any(terms$op[terms_needed(terms, term)] %in% c("symbol", "pk_conc", "state"))
}
