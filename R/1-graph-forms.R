# Special forms: calls with named or optional arguments, rewritten in terms of the core's functions.
# Each `lower_*()` here takes the arguments of `lower_value()` and returns the same kind of value.

#' The function that lowers a call to a special form, or NULL for an ordinary call
#' @param name String: the function called.
#' @noRd
special_form <- function(name) {
  if (is.null(cache$special_forms)) {
    forms <- new.env(parent = emptyenv())
    define <- function(names, lowering) {
      for (name in names) {
        forms[[name]] <- lowering
      }
    }
    define(
      c("(", "I", "offset", "identity", "force", "invisible", "unname", "suppressWarnings"),
      function(expr, scope) lower_value(only_argument(expr), scope)
    )
    define(c("{", "if", "for", "switch"), function(expr, scope) lower_statements(list(expr), scope))
    define(c("<-", "="), lower_assignment)
    define(c("numeric", "rep"), lower_filled)
    define("function", lower_function)
    define(c("missing", "match.arg"), lower_about_argument)
    define("ifelse", lower_choice)
    define(c("&&", "||"), lower_short_circuit)
    define(comparisons, lower_comparison)
    define("%in%", lower_membership)
    define(c("as.numeric", "as.double", "as.integer"), of_one_value(add_as_number))
    define(c("as.character", "as.factor", "factor"), of_one_value(add_as_category))
    define(guards, of_one_value(function(term, expr, graph) add_guard(graph, callee(expr), term)))
    define(c("pmin", "pmax"), lower_extreme)
    define("log", lower_log)
    define(distribution_functions(), lower_distribution)
    define(c("plogis", "pnorm", "qlogis", "qnorm"), lower_location_scale)
    define("pk_conc", lower_concentration)
    define(names(self_starting), lower_self_starting)
    define(constant_functions, lower_constant)
    cache$special_forms <- forms
  }
  cache$special_forms[[name]]
}

#' The lowering of a function of one value, which R computes if that value is constant
#' @param add Function of the value's term, the call and the graph, that gives a term.
#' @noRd
of_one_value <- function(add) {
  function(expr, scope) {
    value <- lower_value(only_argument(expr), scope)
    if (is_known(value)) {
      compute(callee(expr), list(value), scope)
    } else {
      add(value, expr, scope$graph)
    }
  }
}

#' The names of the distributions' `d` and `p` functions
#' @noRd
distribution_functions <- function() {
  densities <- vocabulary()$families
  c(densities, paste0("p", substring(densities, 2)))
}

#' The argument of a call that must have exactly one
#' @inheritParams lower
#' @noRd
only_argument <- function(expr) {
  if (length(expr) != 2) {
    abort("formula", "{ticked(code_text(expr))} has the wrong number of arguments.")
  }
  expr[[2]]
}

# Functions of whole vectors, which a formula can apply only to constants.
constant_functions <- c(
  c("c", "list", ":", "seq", "seq_len", "seq_along", "length", "[", "[[", "$", "::"),
  c("sum", "prod", "min", "max", "mean", "median", "sd", "var", "all", "any"),
  c("is.null", "isTRUE", "isFALSE", "identical", "stop", "stopifnot")
)

#' One of `constant_functions`
#' @inheritParams lower
#' @noRd
lower_constant <- function(expr, scope) {
  name <- callee(expr)
  arguments <- as.list(expr)[-1]
  is_label <- switch(name, `::` = 1:2, `$` = 2, integer())
  arguments[is_label] <- lapply(arguments[is_label], as.character)
  values <- lapply(arguments, lower_value, scope)
  if (name == "is.null" && length(values) == 1 && !is_known(values[[1]])) {
    return(known(is_known(as_known(values[[1]], scope, is.null))))
  }
  values <- lapply(values, as_constant, scope)
  if (!all(vapply(values, is_known, NA))) {
    refuse_function(name, scope)
  }
  compute(name, values, scope)
}

#' `ifelse()`
#' @inheritParams lower
#' @noRd
lower_choice <- function(expr, scope) {
  arguments <- required_arguments(expr, c("test", "yes", "no"))
  test <- lower_value(arguments$test, scope)
  if (is_known(test) && (isTRUE(test$value) || isFALSE(test$value))) {
    return(lower_value(arguments[[if (test$value) "yes" else "no"]], scope))
  }
  # Both branches are computed, so an assignment in one would hold whatever the test.
  before <- scope$assigned
  terms <- lower_each(arguments[c("yes", "no")], scope)
  if (!identical(scope$assigned, before)) {
    abort(
      "formula",
      "Assign the value of a choice, as in `x <- ifelse(test, a, b)`, not within its branches."
    )
  }
  add_term(scope$graph, "ifelse", c(as_term(test, scope), unname(terms)))
}

#' `&&` and `||`, row by row
#' @inheritParams lower
#' @noRd
lower_short_circuit <- function(expr, scope) {
  sides <- required_arguments(expr, c("x", "y"))
  first <- lower_value(sides$x, scope)
  if (is_known(first) && identical(unname(first$value), callee(expr) == "||")) {
    return(first)
  }
  apply_function(substr(callee(expr), 1, 1), list(first, lower_value(sides$y, scope)), scope)
}

#' A test that is false where it would be NA
#' @param test Integer: a term.
#' @param graph Environment from `new_graph()`.
#' @noRd
false_if_na <- function(test, graph) {
  add_term(graph, "ifelse", c(add_term(graph, "is.na", test), add_number(graph, 0), test))
}

#' `pmin()` and `pmax()` of any number of arguments
#' @inheritParams lower
#' @noRd
lower_extreme <- function(expr, scope) {
  arguments <- as.list(expr)[-1]
  skips_missing <- known_flag(arguments, "na.rm", FALSE, scope)
  arguments[["na.rm"]] <- NULL
  if (!length(arguments)) {
    abort("formula", "`{callee(expr)}()` needs one or more values.")
  }
  graph <- scope$graph
  or_else <- function(a, b) add_term(graph, "ifelse", c(add_guard(graph, "is.na", a), b, a))
  of_two <- function(a, b) {
    add_term(graph, callee(expr), if (skips_missing) c(or_else(a, b), or_else(b, a)) else c(a, b))
  }
  Reduce(of_two, unname(lower_each(arguments, scope)))
}

#' `log()`, with or without a base
#' @inheritParams lower
#' @noRd
lower_log <- function(expr, scope) {
  arguments <- if (length(expr) == 2 && is.null(names(expr))) {
    list(x = expr[[2]])
  } else {
    required_arguments(expr, c("x", "base"), "x")
  }
  x <- list(lower_value(arguments$x, scope))
  if (length(arguments) == 1) {
    return(apply_function("log", x, scope))
  }
  base <- lower_value(arguments$base, scope)
  if (is_known(base) && is_number(base$value) && base$value %in% c(2, 10)) {
    return(apply_function(paste0("log", base$value), x, scope))
  }
  logs <- list(apply_function("log", x, scope), apply_function("log", list(base), scope))
  apply_function("/", logs, scope)
}

#' An argument that must be TRUE or FALSE for every row
#' @param arguments Named list of expressions.
#' @param name String.
#' @param default Flag.
#' @inheritParams lower
#' @noRd
known_flag <- function(arguments, name, default, scope) {
  flag <- as_constant(lower_value(arguments[[name]] %||% default, scope), scope)
  value <- if (is_known(flag)) flag$value
  if (!(is.logical(value) || is.numeric(value)) || length(value) != 1 || !value %in% 0:1) {
    abort("formula", "{ticked(name)} must be written as TRUE or FALSE.")
  }
  value == 1
}

#' The logistic and normal distribution functions and their inverses
#' @inheritParams lower
#' @noRd
lower_location_scale <- function(expr, scope) {
  name <- callee(expr)
  formal <- names(formals(built_in(name)))
  arguments <- required_arguments(expr, formal, formal[[1]])
  is_lower <- known_flag(arguments, "lower.tail", TRUE, scope)
  is_log <- known_flag(arguments, "log.p", FALSE, scope)
  add <- function(op, ...) add_term(scope$graph, op, c(...))
  signed <- function(term) if (is_lower) term else add("-", term)
  placed <- function(op, term) {
    if (!any(formal[2:3] %in% names(arguments))) {
      return(term)
    }
    given <- list(arguments[[formal[[2]]]] %||% 0, arguments[[formal[[3]]]] %||% 1)
    add(op, term, lower_each(given, scope))
  }
  x <- lower(arguments[[formal[[1]]]], scope)
  if (startsWith(name, "p")) {
    term <- add(name, signed(placed(if (name == "pnorm") "normal score" else "logistic score", x)))
    return(if (is_log) add("log", term) else term)
  }
  score <- if (!is_log) {
    add(name, x)
  } else if (name == "qnorm") {
    add("normal quantile of log", x)
  } else {
    add("-", x, add("log", add("-", add("expm1", x))))
  }
  placed("quantile", signed(score))
}

#' A distribution's `d` or `p` function, with all of R's arguments
#' @inheritParams lower
#' @noRd
lower_distribution <- function(expr, scope) {
  formal <- names(formals(built_in(callee(expr))))
  arguments <- required_arguments(expr, formal, formal[[1]])
  is_density <- formal[[1]] == "x"
  side <- if (is_density) {
    0
  } else if (known_flag(arguments, "lower.tail", TRUE, scope)) {
    -1
  } else {
    1
  }
  is_log <- known_flag(arguments, if (is_density) "log" else "log.p", FALSE, scope)
  arguments[c("log", "log.p", "lower.tail")] <- NULL
  check_distribution_arguments(callee(expr), names(arguments))
  names(arguments)[[1]] <- "x"
  term <- add_term(scope$graph, sub("^p", "d", callee(expr)), lower_each(arguments, scope), side)
  if (is_log) term else add_term(scope$graph, "exp", term)
}

#' Stop unless a distribution has the arguments it needs
#' @param name String: its `d` or `p` function.
#' @param given Character.
#' @noRd
check_distribution_arguments <- function(name, given) {
  call <- paste0("`", name, "()`")
  formal <- formals(built_in(name))[-1]
  absent <- setdiff(names(formal)[vapply(formal, is.symbol, NA)], c("ncp", given))
  if (endsWith(name, "nbinom") && any(c("prob", "mu") %in% given)) {
    absent <- setdiff(absent, c("prob", "mu"))
  }
  if (length(absent)) {
    abort("formula", "{call} needs {ticked(absent, last = 'or')}.")
  }
  for (pair in list(c("prob", "mu"), c("rate", "scale"))) {
    if (all(pair %in% given)) {
      abort("formula", "Give {call} either {ticked(pair, last = 'or')}, not both.")
    }
  }
}

#' `pk_conc()`
#' @inheritParams lower
#' @noRd
lower_concentration <- function(expr, scope) {
  arguments <- required_arguments(expr, names(formals(pk_conc)), c("V", "Cl"))
  if (sum(c("Q", "V2") %in% names(arguments)) == 1) {
    abort("formula", "A second compartment in `pk_conc()` needs both `Q` and `V2`.")
  }
  has_third <- c("Q2", "V3") %in% names(arguments)
  if (any(has_third) && !all(has_third, "Q" %in% names(arguments))) {
    abort("formula", "A third compartment in `pk_conc()` needs `Q`, `V2`, `Q2` and `V3`.")
  }
  operands <- lower_each(arguments, scope)
  # A placeholder, which `write_compartments()` may turn into the central state.
  add_number(scope$graph, 0)
  add_term(scope$graph, "pk_conc", operands)
}

# The curves of the self-starting models in stats, in their arguments' names.
self_starting <- alist(
  SSasymp = Asym + (R0 - Asym) * exp(-exp(lrc) * input),
  SSasympOff = Asym * (1 - exp(-exp(lrc) * (input - c0))),
  SSasympOrig = Asym * (1 - exp(-exp(lrc) * input)),
  SSbiexp = A1 * exp(-exp(lrc1) * input) + A2 * exp(-exp(lrc2) * input),
  SSfol = Dose *
    exp(lKe + lKa - lCl) /
    (exp(lKa) - exp(lKe)) *
    (exp(-exp(lKe) * input) - exp(-exp(lKa) * input)),
  SSfpl = A + (B - A) * plogis((input - xmid) / scal),
  SSgompertz = Asym * exp(-b2 * b3^x),
  SSlogis = Asym * plogis((input - xmid) / scal),
  SSmicmen = Vm * input / (K + input),
  SSweibull = Asym - Drop * exp(-exp(lrc) * x^pwr)
)

#' A self-starting model's curve
#' @inheritParams lower
#' @noRd
lower_self_starting <- function(expr, scope) {
  formal <- names(formals(built_in(callee(expr))))
  arguments <- as.list(lower_each(required_arguments(expr, formal), scope))
  lower(self_starting[[callee(expr)]], new_scope(scope$graph, assigned = arguments))
}
