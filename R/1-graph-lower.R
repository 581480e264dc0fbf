# Lowering: translating the right side of a formula into a graph (1-graph-terms.R), as a compiler
# lowers source code to simpler operations.
#
# An expression is evaluated by R's rules, to a value of one of two kinds: a term of the graph (an
# integer), or a constant that is `known()` when the model is made, such as a text or a function.

#' Stop if an expression is too large or too deep, without recursing into it
#' @param expr Language object.
#' @noRd
check_formula_size <- function(expr) {
  level <- list(expr)
  size <- 0
  depth <- 0
  while (length(level)) {
    depth <- depth + 1
    size <- size + length(level)
    if (depth > limits$depth || size > limits$terms) {
      check_limit(depth, "depth", "levels of nesting in a formula")
      check_limit(size, "terms", "operations in a model")
    }
    below <- vector("list", length(level))
    for (index in seq_along(level)) {
      if (is.call(level[[index]])) below[[index]] <- as.vector(unclass(level[[index]]), "list")[-1]
    }
    level <- unlist(below, FALSE, FALSE)
  }
}

#' The name of the function that an expression calls, less any package; "" if it is no call
#' @param expr Language object.
#' @noRd
callee <- function(expr) {
  if (!is.call(expr)) {
    return("")
  }
  head <- expr[[1]]
  if (is.symbol(head)) {
    return(as.character(head))
  }
  packages <- c("base", "stats", "survival", "latentfim")
  is_qualified <- is.call(head) && identical(head[[1]], quote(`::`))
  code_text(if (is_qualified && as.character(head[[2]]) %in% packages) head[[3]] else head)
}

#' A call's arguments, named as R would match them
#' @param expr Call.
#' @param names Character: the function's arguments.
#' @param expand Flag: FALSE keeps the arguments that match `...` together.
#' @return Named list of expressions.
#' @noRd
match_arguments <- function(expr, names, expand = TRUE) {
  template <- as.function(c(stats::setNames(rep(list(NULL), length(names)), names), list(NULL)))
  tryCatch(as.list(match.call(template, expr, expand, emptyenv()))[-1], error = function(error) {
    abort(
      "formula",
      "The call {ticked(code_text(expr))} does not fit the arguments of `{callee(expr)}()` in a ",
      "model, which ",
      if (length(names)) paste("are", ticked(names)) else "has none",
      "."
    )
  })
}

#' As `match_arguments()`, with some that must be there
#' @inheritParams match_arguments
#' @param required Character.
#' @noRd
required_arguments <- function(expr, names, required = names) {
  arguments <- match_arguments(expr, names)
  absent <- setdiff(required, names(arguments))
  if (length(absent)) {
    abort("formula", "`{callee(expr)}()` needs {ticked(absent)}.")
  }
  arguments
}

#' The graph of a formula's right side
#' @param expr Language object.
#' @param parameters Character.
#' @param home Environment: the formula's.
#' @param trials NULL, or the expression of a binomial size that the left side gives.
#' @return List from `prune_graph()`; with the `endpoints` and the `column` that tells them apart,
#'   the `guarded` columns, what was `found` in `home`, any `states`, and the `size` written beside
#'   `trials`.
#' @noRd
lower_formula <- function(expr, parameters, home, trials = NULL) {
  graph <- new_graph()
  scope <- new_scope(graph, home, parameters = parameters)
  declare_states(find_states(expr), scope)
  if (length(scope$states)) {
    check_equations_layout(expr, scope)
  }
  distribution <- lower_response(expr, scope, trials)
  size <- distribution[["size"]]
  distribution[["size"]] <- NULL
  states <- scope$states
  if (length(distribution$operands)) {
    compartments <- write_compartments(distribution, scope)
    states <- c(compartments$states, states)
    if (length(states)) {
      distribution$operands[[1]] <- with_equations(distribution$operands[[1]], scope, compartments)
    }
  }
  lowered <- prune_graph(graph, distribution$operands)
  check_no_categories_left(lowered$symbols)
  c(
    lowered,
    list(endpoints = distribution_endpoints(distribution), column = distribution[["column"]]),
    list(guarded = graph$guarded, found = graph$found, states = states, size = size)
  )
}

#' A constant, whose value is known when the model is made
#' @param value Any object.
#' @noRd
known <- function(value) list(value = value)

#' Whether a value is known rather than a term
#' @param value A term, or a list from `known()`.
#' @noRd
is_known <- function(value) is.list(value)

#' A value as a term
#' @inheritParams is_known
#' @inheritParams lower
#' @noRd
as_term <- function(value, scope) {
  if (!is_known(value)) {
    return(value)
  }
  value <- value$value
  if (!(is.numeric(value) || is.logical(value)) || length(value) != 1) {
    shown <- if (is.function(value) || inherits(value, "latentfim_closure")) {
      "a function"
    } else if (length(value) > 1) {
      counted(length(value), "value")
    } else {
      code_text(value)
    }
    abort("formula", "The formula has {shown} where a number should be{inside(scope)}.")
  }
  add_number(scope$graph, value)
}

#' Add an expression to the graph
#' @param expr Language object.
#' @param scope Environment from `new_scope()`.
#' @return Integer: its term.
#' @noRd
lower <- function(expr, scope) as_term(lower_value(expr, scope), scope)

#' Lower an expression, keeping a constant as it is
#' @inheritParams lower
#' @return A term, or a list from `known()`.
#' @noRd
lower_value <- function(expr, scope) {
  if (is.symbol(expr)) {
    return(look_up(as.character(expr), scope))
  }
  if (!is.call(expr)) {
    return(known(expr))
  }
  if (!is.null(scope$dots)) {
    expr <- expand_dots(expr, scope$dots)
  }
  name <- find_function(expr[[1]], scope)
  if (!is.character(name)) {
    return(inline(name, expr, scope))
  }
  expr[[1]] <- as.name(name)
  special <- special_form(name)
  if (!is.null(special)) {
    return(special(expr, scope))
  }
  arguments <- plain_arguments(name, expr, scope)
  # A loop uses less stack than `lapply()`, which matters in deeply nested formulas.
  operands <- vector("list", length(arguments))
  for (index in seq_along(operands)) {
    operands[[index]] <- lower_value(arguments[[index]], scope)
  }
  apply_function(name, operands, scope)
}

#' Add a call of one of the core's functions, or compute it in R if every operand is constant
#' @param name String.
#' @param operands List of values.
#' @inheritParams lower
#' @noRd
apply_function <- function(name, operands, scope) {
  if (all(vapply(operands, is_known, NA))) {
    return(compute(name, operands, scope))
  }
  add_term(scope$graph, name, vapply(operands, as_term, 1L, scope, USE.NAMES = FALSE))
}

#' Let R apply a built-in function to known values
#' @inheritParams apply_function
#' @noRd
compute <- function(name, operands, scope) {
  values <- lapply(operands, `[[`, "value")
  known(tryCatch(
    suppressWarnings(do.call(built_in(name), values, quote = any(vapply(values, is.language, NA)))),
    error = function(error) {
      abort("formula", "`{name}()` fails{inside(scope)}: {conditionMessage(error)}")
    }
  ))
}

#' Add several expressions
#' @param exprs List of language objects.
#' @inheritParams lower
#' @return Integer, named as `exprs`.
#' @noRd
lower_each <- function(exprs, scope) {
  terms <- stats::setNames(integer(length(exprs)), names(exprs))
  for (index in seq_along(exprs)) {
    terms[[index]] <- lower(exprs[[index]], scope)
  }
  terms
}

#' The arguments of a call to one of the core's functions, in that function's order
#' @inheritParams apply_function
#' @param expr Call.
#' @noRd
plain_arguments <- function(name, expr, scope) {
  core <- vocabulary()
  arities <- core$arities[core$functions == name]
  if (!length(arities) || is.null(built_in(name))) {
    refuse_function(name, scope)
  }
  if (!any(arities == length(expr) - 1)) {
    abort("formula", "{ticked(code_text(expr))} has the wrong number of arguments.")
  }
  # Operators ignore their arguments' names.
  if (is.null(names(expr)) || make.names(name) != name) {
    return(as.vector(expr, "list")[-1])
  }
  required_arguments(expr, names(formals(args(built_in(name))))[seq_len(length(expr) - 1)])
}

#' Stop at a function that a formula cannot use
#' @inheritParams apply_function
#' @noRd
refuse_function <- function(name, scope) {
  advice <- switch(
    name,
    min = ,
    max = paste0(" Use `p", name, "()`."),
    endpoints = " It must be the whole right side.",
    hazard = ,
    dcategorical = ,
    dcumulative = ,
    log_density = " It must be the whole right side, or a whole endpoint.",
    `[` = ,
    `[[` = " To choose by a column or a parameter, use `ifelse()`.",
    isTRUE = ,
    isFALSE = ,
    identical = ,
    stopifnot = " It can test constants, but not columns or parameters.",
    `return` = " It can only end a function, on a line of its own or in a branch of `if`.",
    if (name %in% c(constant_functions, "scale", "cumsum", "diff", "ave")) {
      " It looks across rows, and a formula goes row by row: make its result a column of the data."
    } else {
      offered <- c(vocabulary()$functions, vocabulary()$families, "pk_conc")
      did_you_mean(name, grep("^[a-z][^ ]*$", offered, value = TRUE))
    }
  )
  abort(
    "unknown_function",
    "The function `{name}()` cannot be used in a model's formula{inside(scope)}.{advice} See ",
    "?mixed_model for those that can."
  )
}
