# Calls whose meaning depends on a column's type: texts, factors and missing values. Each becomes a
# symbol with a `view`, which names what 4-data-symbols.R must compute from the column, such as a
# factor's codes. A "guard" is a test for missing or infinite values.

comparisons <- c("==", "!=", "<", ">", "<=", ">=")
guards <- c("is.na", "is.nan", "is.finite", "is.infinite")

#' Whether a term is TRUE or FALSE, rather than a number
#' @param term Integer.
#' @param graph Environment from `new_graph()`.
#' @noRd
is_test <- function(term, graph) {
  if (graph$op[[term]] != "symbol") {
    return(graph$op[[term]] %in% c(comparisons, guards, "!", "&", "|"))
  }
  symbol <- graph$symbols[[graph$value[[term]]]]
  is.list(symbol) && (!is.null(symbol$among) || any(symbol$view %in% c(comparisons, guards)))
}

#' A comparison of numbers, or of a column with a text
#' @inheritParams lower
#' @noRd
lower_comparison <- function(expr, scope) {
  name <- callee(expr)
  sides <- lapply(required_arguments(unname(expr), c("x", "y")), lower_value, scope)
  is_text <- function(value) is_known(value) && is.character(value$value)
  for (side in 2:1) {
    # In the formula itself, a name compared with text is a column, whatever the workspace holds.
    if (!is_text(sides[[3 - side]]) || !is.null(scope$name)) {
      sides[[side]] <- as_known(sides[[side]], scope, is_string)
    }
  }
  texts <- vapply(sides, is_text, NA)
  if (!any(texts) || all(vapply(sides, is_known, NA))) {
    return(apply_function(name, sides, scope))
  }
  text <- sides[texts][[1]]$value
  if (!is_string(text)) {
    abort("formula", "{ticked(code_text(expr))} must compare with one text. Use `%in%`.")
  }
  if (name %in% c("==", "!=")) {
    term <- add_symbol(scope$graph, text_column(sides[!texts][[1]], expr, scope), among = text)
    return(if (name == "!=") add_term(scope$graph, "!", term) else term)
  }
  column <- text_column(sides[!texts][[1]], expr, scope, views = NULL)
  add_view(scope$graph, column, if (texts[[1]]) chartr("<>", "><", name) else name, text = text)
}

#' The name of the column that is compared with text
#' @inheritParams column_of
#' @param expr Call: the comparison.
#' @noRd
text_column <- function(value, expr, scope, views = c("as.character", "factor")) {
  column_of(value, scope, views) %||%
    abort("formula", "In {ticked(code_text(expr))} only a data column can be compared with text.")
}

#' `%in%`
#' @inheritParams lower
#' @noRd
lower_membership <- function(expr, scope) {
  arguments <- required_arguments(expr, c("x", "table"))
  x <- lower_value(arguments$x, scope)
  table <- as_constant(lower_value(arguments$table, scope), scope)
  if (!is_known(table) || !is.atomic(table$value) || !length(table$value)) {
    abort("formula", "In {ticked(code_text(expr))} the right side must be numbers or texts.")
  }
  if (is_known(x)) {
    return(compute("%in%", list(x, table), scope))
  }
  graph <- scope$graph
  members <- as.vector(table$value)
  if (anyNA(members)) {
    abort("formula", "In {ticked(code_text(expr))} test for NA with `is.na()`.")
  }
  tests <- if (is.character(members)) {
    add_symbol(graph, text_column(x, expr, scope), among = members)
  } else {
    vapply(members, function(member) add_term(graph, "==", c(x, add_number(graph, member))), 1L)
  }
  found <- false_if_na(Reduce(function(a, b) add_term(graph, "|", c(a, b)), tests), graph)
  add_term(graph, "!=", c(found, add_number(graph, 0)))
}

#' `as.numeric()` and `as.integer()`, which give a factor's codes
#' @param value Integer: the argument's term.
#' @param expr Call.
#' @inheritParams is_test
#' @noRd
add_as_number <- function(value, expr, graph) {
  column <- column_of(value, list(graph = graph), c("as.character", "factor"))
  if (!is.null(column)) {
    symbol <- graph$symbols[[graph$value[[value]]]]
    views <- c(plain = "codes", as.character = "labels", factor = "sorted codes")
    symbol$view <- views[[symbol$view %||% "plain"]]
    value <- add_leaf(graph, symbol)
  } else if (is_test(value, graph)) {
    value <- add_term(graph, "+", value)
  }
  if (callee(expr) == "as.integer") add_term(graph, "trunc", value) else value
}

#' `as.character()` or `factor()` of a column, as an argument of a comparison or `as.numeric()`
#' @inheritParams add_as_number
#' @noRd
add_as_category <- function(value, expr, graph) {
  is_text <- callee(expr) == "as.character"
  column <- column_of(value, list(graph = graph), if (is_text) "factor") %||%
    abort("formula", "In {ticked(code_text(expr))} the argument must be a data column.")
  if (callee(expr) == "as.factor") {
    return(add_view(graph, column, "factor", keeps_levels = TRUE))
  }
  add_view(graph, column, if (is_text) "as.character" else "factor")
}

#' Stop if a formula computes with texts or categories
#' @param symbols List.
#' @noRd
check_no_categories_left <- function(symbols) {
  for (symbol in symbols) {
    if (any(symbol$view %in% c("as.character", "factor"))) {
      abort(
        "formula",
        "`{symbol$view}()` of {ticked(symbol$name)} is not a number. Compare it with text, ",
        "or put the column in `covariates`."
      )
    }
  }
}

#' Add a guard, and note the columns that may therefore have missing values
#' @inheritParams is_test
#' @param name String: one of `guards`.
#' @noRd
add_guard <- function(graph, name, term) {
  column <- column_of(term, list(graph = graph))
  # The core cannot tell NA from NaN, so `is.nan()` allows NA only in a column tested directly.
  if (name != "is.nan" || !is.null(column)) {
    beneath <- graph$value[terms_needed(graph_terms(graph), term) & graph$op == "symbol"]
    names <- lapply(Filter(is.list, graph$symbols[beneath]), `[[`, "name")
    graph$guarded <- union(graph$guarded, unlist(names))
  }
  if (!is.null(column)) {
    add_view(graph, column, name)
  } else if (name != "is.nan") {
    add_term(graph, name, term)
  } else if (is_test(term, graph)) {
    add_number(graph, 0)
  } else {
    add_term(graph, "is.na", term)
  }
}
