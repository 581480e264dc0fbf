# Calls that take named or optional arguments, rewritten in terms of the core's functions.
# Each has the arguments and the value of `lower()`.

#' The function that adds a call to the graph, or NULL for an ordinary call
#' @param name String: the function called.
#' @param expr Call.
#' @noRd
special_form <- function(name, expr) {
  switch(
    name,
    `+` = ,
    `-` = ,
    `*` = ,
    `/` = NULL,
    `<-` = ,
    `=` = lower_assignment,
    `if` = ,
    ifelse = lower_choice,
    `&&` = ,
    `||` = function(expr, scope) lower(call(substr(name, 1, 1), expr[[2]], expr[[3]]), scope),
    `==` = ,
    `!=` = if (any(vapply(as.list(expr), is.character, logical(1)))) lower_membership,
    `%in%` = lower_membership,
    pmin = ,
    pmax = lower_extreme,
    log = if (length(expr) > 2) lower_log,
    plogis = ,
    pnorm = ,
    qlogis = ,
    qnorm = lower_location_scale,
    pk_conc = lower_concentration,
    if (name %in% names(self_starting)) {
      lower_self_starting
    } else if (name %in% distribution_functions()) {
      lower_distribution
    }
  )
}

#' The names of the families' densities and distribution functions
#' @noRd
distribution_functions <- function() {
  families <- vocabulary()$families
  c(families, paste0("p", substring(families, 2)))
}

#' `name <- value`
#' @inheritParams lower
#' @noRd
lower_assignment <- function(expr, scope) {
  if (!is.symbol(expr[[2]])) {
    abort(
      "formula",
      "Only a plain name can be assigned to, not ",
      ticked(code_text(expr[[2]])),
      "."
    )
  }
  term <- lower(expr[[3]], scope)
  scope$assigned[[as.character(expr[[2]])]] <- term
  term
}

#' `ifelse()`, and `if` with `else`
#' @inheritParams lower
#' @noRd
lower_choice <- function(expr, scope) {
  parts <- c("test", "yes", "no")
  if (callee(expr) == "if" && length(expr) < 4) {
    abort("formula", "An `if` in a formula needs an `else`.")
  }
  arguments <- required_arguments(expr, parts, parts)[parts]
  # Both branches are computed, so an assignment in one would hold whatever the test.
  before <- scope$assigned
  terms <- lower_each(arguments, scope)
  if (!identical(scope$assigned, before)) {
    abort(
      "formula",
      "Assign the value of a choice, as in `x <- ifelse(test, a, b)`, not within its branches."
    )
  }
  add_term(scope$graph, "ifelse", unname(terms))
}

#' A comparison with texts, and `%in%`
#' @inheritParams lower
#' @noRd
lower_membership <- function(expr, scope) {
  sides <- as.list(expr)[-1]
  if (is.character(sides[[1]])) {
    sides <- rev(sides)
  }
  members <- if (callee(sides[[2]]) == "c") as.list(sides[[2]])[-1] else sides[2]
  is_text <- vapply(members, is.character, logical(1))
  name <- code_text(sides[[1]])
  is_column <- is.symbol(sides[[1]]) && !name %in% c(scope$parameters, names(scope$assigned))
  if (!length(members) || (any(is_text) && !(all(is_text) && is_column))) {
    abort(
      "formula",
      "In ",
      ticked(code_text(expr)),
      " only a data column can be compared with text."
    )
  }
  term <- if (all(is_text)) {
    add_symbol(scope$graph, name, among = unlist(members))
  } else {
    tests <- lower_each(lapply(members, function(member) call("==", sides[[1]], member)), scope)
    Reduce(function(a, b) add_term(scope$graph, "|", c(a, b)), unname(tests))
  }
  if (callee(expr) == "!=") add_term(scope$graph, "!", term) else term
}

#' `pmin()` and `pmax()` of any number of arguments
#' @inheritParams lower
#' @noRd
lower_extreme <- function(expr, scope) {
  if (length(expr) < 2 || "na.rm" %in% names(expr)) {
    abort("formula", "In a model `", callee(expr), "()` takes one or more values and no `na.rm`.")
  }
  terms <- unname(lower_each(as.list(expr)[-1], scope))
  Reduce(function(a, b) add_term(scope$graph, callee(expr), c(a, b)), terms)
}

#' `log()` with a base
#' @inheritParams lower
#' @noRd
lower_log <- function(expr, scope) {
  arguments <- required_arguments(expr, c("x", "base"), c("x", "base"))
  lower(bquote(log(.(arguments$x)) / log(.(arguments$base))), scope)
}

#' An argument that must be written as TRUE or FALSE
#' @param arguments Named list of expressions.
#' @param name String.
#' @param default Flag.
#' @noRd
literal_flag <- function(arguments, name, default) {
  value <- arguments[[name]] %||% default
  if (is.symbol(value)) {
    value <- as.logical(as.character(value))
  }
  if (!isTRUE(value) && !isFALSE(value)) {
    abort("formula", ticked(name), " must be written as TRUE or FALSE.")
  }
  value
}

#' The logistic and normal distribution functions and their inverses
#' @inheritParams lower
#' @noRd
lower_location_scale <- function(expr, scope) {
  name <- callee(expr)
  formal <- names(formals(getExportedValue("stats", name)))
  arguments <- required_arguments(expr, formal, formal[[1]])
  x <- arguments[[formal[[1]]]]
  location <- arguments[[formal[[2]]]] %||% 0
  scale <- arguments[[formal[[3]]]] %||% 1
  if (!literal_flag(arguments, "lower.tail", TRUE)) {
    scale <- call("-", scale)
  }
  is_log <- literal_flag(arguments, "log.p", FALSE)
  graph <- scope$graph
  if (startsWith(name, "p")) {
    term <- add_term(graph, name, lower(bquote((.(x) - .(location)) / .(scale)), scope))
    return(if (is_log) add_term(graph, "log", term) else term)
  }
  standard <- add_term(graph, name, lower(if (is_log) call("exp", x) else x, scope))
  scaled <- add_term(graph, "*", c(lower(scale, scope), standard))
  add_term(graph, "+", c(lower(location, scope), scaled))
}

#' A family's density or distribution function, with all of R's arguments
#' @inheritParams lower
#' @noRd
lower_distribution <- function(expr, scope) {
  formal <- names(formals(getExportedValue("stats", callee(expr))))
  arguments <- required_arguments(expr, formal, formal[[1]])
  is_density <- formal[[1]] == "x"
  side <- if (is_density) {
    0
  } else if (literal_flag(arguments, "lower.tail", TRUE)) {
    -1
  } else {
    1
  }
  is_log <- literal_flag(arguments, if (is_density) "log" else "log.p", FALSE)
  arguments[c("log", "log.p", "lower.tail")] <- NULL
  names(arguments)[[1]] <- "x"
  term <- add_term(scope$graph, sub("^p", "d", callee(expr)), lower_each(arguments, scope), side)
  if (is_log) term else add_term(scope$graph, "exp", term)
}

#' `pk_conc()`
#' @inheritParams lower
#' @noRd
lower_concentration <- function(expr, scope) {
  arguments <- required_arguments(expr, names(formals(pk_conc)), c("V", "Cl"))
  if (sum(c("Q", "V2") %in% names(arguments)) == 1) {
    abort("formula", "A second compartment in `pk_conc()` needs both `Q` and `V2`.")
  }
  add_term(scope$graph, "pk_conc", lower_each(arguments, scope))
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
  formal <- names(formals(getExportedValue("stats", callee(expr))))
  arguments <- as.list(lower_each(required_arguments(expr, formal, formal), scope))
  lower(self_starting[[callee(expr)]], list2env(list(graph = scope$graph, assigned = arguments)))
}
