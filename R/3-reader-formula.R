# The readers of `mixed_model()`: a formula, or a function of `psi`, `id` and `xidep`.

#' The parts of a model that come from its formula
#' @param formula The argument.
#' @param parameters Character.
#' @param may_be_unused Flag: the formula need not depend on every parameter.
#' @noRd
read_formula <- function(formula, parameters, may_be_unused = FALSE) {
  if (!inherits(formula, "formula") || length(formula) != 3) {
    abort("formula", "`formula` must be two-sided, as in `y ~ a + b * x`, or a function.")
  }
  check_formula_size(formula)
  home <- environment(formula) %||% globalenv()
  observations <- read_left_side(formula[[2]], home)
  lowered <- tryCatch(
    lower_formula(formula[[3]], parameters, home, count_of_trials(observations)),
    stackOverflowError = function(error) {
      abort(
        "limit",
        "The formula has too many levels of nesting for R. ",
        "Split it with assignments in a `{ }` block."
      )
    }
  )
  check_response_left_out(lowered, observations$response)
  unused <- setdiff(parameters, parameters[lowered$terms$value[lowered$terms$op == "parameter"]])
  if (length(unused) && !may_be_unused) {
    abort(
      "formula",
      "`start` names {ticked(unused)}, on which the formula does not depend. ",
      "Starting values of variances and covariate effects go to `fit_mixed(start = )`."
    )
  }
  names <- vapply(lowered$symbols, `[[`, character(1), "name")
  found <- lapply(stats::setNames(nm = names), number_in, home)
  observations$captured <- capture(call("c", formula[[2]], lowered$size), home)
  statements <- lowered[c("terms", "symbols", "outputs")]
  statements$constants <- vapply(compact(found), as.double, numeric(1))
  statements$found <- if (length(lowered$found)) lapply(lowered$found, save_objects)
  parts <- list(
    statements = c(statements, compact(lowered[c("guarded", "states")])),
    observations = c(observations, compact(lowered[c("size", "column", "endpoints")])),
    source = formula_source(without_environment(formula)),
    formula = without_environment(formula)
  )
  if (is.null(observations[["surv"]])) {
    return(parts)
  }
  parts <- with_surv(parts, observations$surv)
  if (has_surv_hazards(parts)) {
    parts$observations$response <- formula[[2]]
  } else if (!has_status(observations$surv)) {
    parts$observations$surv <- NULL
  }
  parts
}

#' Stop at `y ~ dnorm(y, mu)`, in which `y` would be taken for the mean
#' @param lowered List from `lower_formula()`.
#' @param response Language object.
#' @noRd
check_response_left_out <- function(lowered, response) {
  scope <- list(graph = c(lowered$terms, lowered["symbols"]))
  for (part in lowered$endpoints[is.symbol(response)]) {
    first <- lapply(lowered$outputs[utils::head(part$at, 1)], column_of, scope)
    if (part$family %in% vocabulary()$families && as.character(response) %in% first) {
      abort(
        "formula",
        "Leave the response {ticked(as.character(response))} out of `{part$family}()`, ",
        "which takes only the distribution's parameters."
      )
    }
  }
}

#' The left side of a formula
#' @param expr Language object.
#' @param home Environment: the formula's.
#' @return List: `response`; for `Surv()` its call, `surv`; for `cbind()` the `failures`.
#' @noRd
read_left_side <- function(expr, home) {
  if (callee(expr) == "cbind" && is.character(find_function(expr[[1]], new_scope(NULL, home)))) {
    if (length(expr) != 3) {
      abort("formula", "On the left, `cbind()` takes two counts: the successes and the failures.")
    }
    return(list(response = expr[[2]], failures = expr[[3]]))
  }
  if (callee(expr) != "Surv") {
    return(list(response = expr))
  }
  surv <- standard_surv(expr, home)
  list(response = surv$time, surv = surv)
}

#' The parts of a model that come from its function
#' @param fn Function.
#' @param predictors,response,type,endpoint The arguments of `mixed_model()`.
#' @param labels NULL or character: the names of its `error`.
#' @noRd
read_function <- function(fn, predictors, response, type, endpoint, labels) {
  if (length(formals(fn)) < 3) {
    abort("argument", "A model function must take `psi`, `id` and `xidep`.")
  }
  if (
    !is.character(predictors) || !length(predictors) || anyNA(predictors) || !is_string(response)
  ) {
    abort(
      "argument",
      "With a model function, `predictors` and `response` must name columns of the data."
    )
  }
  if (!is.null(endpoint) && (!is_string(endpoint) || !length(labels))) {
    abort("argument", "`endpoint` must name a column, and `error` be named by its values.")
  }
  labels <- if (!is.null(endpoint)) labels
  part <- list(family = if (type == "likelihood") "log_density" else "mean", at = 1L)
  endpoints <- stats::setNames(rep(list(part), max(length(labels), 1)), labels)
  arguments <- list(formula = fn, predictors = predictors, response = response, type = type)
  list(
    statements = list(fn = fn, predictors = predictors),
    observations = compact(list(
      response = as.name(response),
      column = endpoint,
      endpoints = endpoints
    )),
    source = structure(c(arguments, endpoint = endpoint), class = "latentfim_function_source")
  )
}

#' The source of a model that was written as a formula
#' @param formula Formula.
#' @noRd
formula_source <- function(formula) {
  structure(list(formula = formula), class = "latentfim_formula_source")
}

#' The expression of the number of trials in a `cbind()` response, or NULL for another response
#' @param observations List from `read_left_side()`.
#' @noRd
count_of_trials <- function(observations) {
  failures <- observations$failures
  if (is.null(failures)) {
    return(NULL)
  }
  # With `cbind(y, n - y)`, a prediction needs only `n`.
  is_rest <- callee(failures) == "-" &&
    identical(as.list(failures)[-(1:2)], list(observations$response))
  if (is_rest) failures[[2]] else call("+", observations$response, failures)
}
