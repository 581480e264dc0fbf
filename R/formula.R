# From the right side of a formula to a graph.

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
    check_limit(depth, "depth", "levels of nesting in a formula")
    check_limit(size, "terms", "operations in a model")
    level <- unlist(lapply(Filter(is.call, level), function(call) as.list(call)[-1]), FALSE)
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
#' @return Named list of expressions.
#' @noRd
match_arguments <- function(expr, names) {
  template <- as.function(c(stats::setNames(rep(list(NULL), length(names)), names), list(NULL)))
  tryCatch(as.list(match.call(template, expr))[-1], error = function(error) {
    abort(
      "formula",
      "The call ",
      ticked(code_text(expr)),
      " does not fit the arguments of `",
      callee(expr),
      "()` in a model, which are ",
      ticked(names),
      "."
    )
  })
}

#' The names of a family's parameters, as R has them
#' @param family String, such as "dgamma".
#' @noRd
family_arguments <- function(family) {
  setdiff(names(formals(getExportedValue("stats", family))), c("x", "log"))
}

#' The graph of a formula's right side
#' @param expr Language object.
#' @param parameters Character.
#' @return List from `prune_graph()`. The family is "mean" for a Gaussian mean.
#' @noRd
lower_formula <- function(expr, parameters) {
  scope <- list2env(list(graph = new_graph(), parameters = parameters, assigned = list()))
  while (callee(expr) %in% c("{", "(")) {
    expr <- lower_statements(expr, scope)
  }
  family <- callee(expr)
  operands <- if (family %in% vocabulary()$families) {
    lower_each(match_arguments(expr, family_arguments(family)), scope)
  } else if (family == "log_density") {
    lower_each(required_arguments(expr, "expression", "expression"), scope)
  } else {
    family <- "mean"
    lower(expr, scope)
  }
  prune_graph(scope$graph, list(family = family, operands = operands))
}

#' As `match_arguments()`, with some that must be there
#' @inheritParams match_arguments
#' @param required Character.
#' @noRd
required_arguments <- function(expr, names, required) {
  arguments <- match_arguments(expr, names)
  absent <- setdiff(required, names(arguments))
  if (length(absent)) {
    abort("formula", "`", callee(expr), "()` needs ", ticked(absent), ".")
  }
  arguments
}

#' Add an expression to the graph
#' @param expr Language object.
#' @param scope Environment: `graph`, `parameters` and the terms `assigned` to names so far.
#' @return Integer: its term.
#' @noRd
lower <- function(expr, scope) {
  if (is.symbol(expr)) {
    return(lower_name(as.character(expr), scope))
  }
  if (!is.call(expr)) {
    if (!(is.numeric(expr) || is.logical(expr)) || length(expr) != 1) {
      abort("formula", "The formula has ", code_text(expr), " where a number should be.")
    }
    return(add_number(scope$graph, expr))
  }
  name <- callee(expr)
  if (name %in% c("{", "(", "I", "as.numeric", "as.double", "identity")) {
    value <- lower_statements(expr, scope)
    return(lower(value, scope))
  }
  special <- special_form(name, expr)
  if (!is.null(special)) {
    return(special(expr, scope))
  }
  check_function(name, expr)
  # A loop, since every call that stays open while an operand is added uses up stack.
  operands <- integer(length(expr) - 1)
  for (index in seq_along(operands)) {
    operands[[index]] <- lower(expr[[index + 1]], scope)
  }
  add_term(scope$graph, name, operands)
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

#' Add a name: an assigned one, a parameter, or one to be found later
#' @param name String.
#' @inheritParams lower
#' @noRd
lower_name <- function(name, scope) {
  if (!nzchar(name)) {
    abort("formula", "A call in the formula has an empty argument.")
  }
  if (name %in% names(scope$assigned)) {
    scope$assigned[[name]]
  } else if (name %in% scope$parameters) {
    add_term(scope$graph, "parameter", value = match(name, scope$parameters))
  } else {
    add_symbol(scope$graph, name)
  }
}

#' Add all of a block's statements but the last
#' @inheritParams lower
#' @return Language object: the block's value.
#' @noRd
lower_statements <- function(expr, scope) {
  statements <- as.list(expr)[-1]
  if (!length(statements)) {
    abort("formula", "The formula has an empty ", ticked(code_text(expr)), ".")
  }
  for (statement in statements[-length(statements)]) {
    if (!callee(statement) %in% c("<-", "=")) {
      abort(
        "formula",
        "In a `{ }` block every line but the last must be an assignment, and ",
        ticked(code_text(statement)),
        " is not. For a choice, assign the value of `ifelse()`."
      )
    }
    lower(statement, scope)
  }
  statements[[length(statements)]]
}

#' Stop unless the core has a function
#' @param name String.
#' @param expr Call.
#' @noRd
check_function <- function(name, expr) {
  known <- vocabulary()
  if (!name %in% known$functions) {
    advice <- switch(
      name,
      min = ,
      max = paste0(" Use `p", name, "()`."),
      log_density = " It must be the whole right side.",
      did_you_mean(
        name,
        grep("^[a-z]", c(known$functions, known$families, "pk_conc"), value = TRUE)
      )
    )
    abort(
      "unknown_function",
      "The function `",
      name,
      "()` cannot be used in a model's formula.",
      advice,
      " See ?mixed_model for those that can."
    )
  }
  if (!(length(expr) - 1) %in% known$arities[known$functions == name]) {
    abort("formula", ticked(code_text(expr)), " has the wrong number of arguments.")
  }
}
