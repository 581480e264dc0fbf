#' Describe a finite mixture
#'
#' In a finite mixture each value comes from one of several distributions, the *components*, and
#' which one is not observed. A component's *weight* is the probability that a value comes from it.
#'
#' Components are numbered in order of increasing mean. A Poisson mixture has the means `lambda1`,
#' `lambda2`, ...; a Gaussian one the means `mu1`, ... and the variances `sigma2.1`, .... Both have
#' the weights `alpha1`, ... up to the last but one, since the last is one minus their sum.
#'
#' @param family String: `"gaussian"` or `"poisson"`.
#' @param components Whole number, at most 50.
#' @param fixed `NULL`, or named numbers: values of any parameters, which are held and left out of
#'   [coef()] and every matrix.
#' @return A list of class `latentfim_mixture_model`.
#' @seealso [fit_mixture()]
#' @examples
#' mixture_model("poisson", 3)
#' mixture_model("gaussian", 2, fixed = c(sigma2.1 = 1, sigma2.2 = 1))
#' @export
mixture_model <- function(family, components, fixed = NULL) {
  family <- check_choice(if (!missing(family)) family, c("gaussian", "poisson"), "family")
  components <- check_count(if (!missing(components)) components, "components")
  check_limit(components, "components", "`components`")
  model <- structure(
    list(
      format_version = format_version,
      family = family,
      components = components,
      fixed = check_named_numbers(fixed, "fixed")
    ),
    class = c("latentfim_mixture_model", "latentfim_model")
  )
  check_mixture_values(model, model$fixed, "fixed")
  model
}

#' A mixture's parameters, in the core's order
#' @param model A `latentfim_mixture_model`.
#' @noRd
mixture_parameters <- function(model) {
  numbered <- function(scale, prefix, count = model$components) {
    on_scale(scale, paste0(prefix, seq_len(count), recycle0 = TRUE))
  }
  own <- switch(
    model$family,
    gaussian = list(mean = numbered("identity", "mu"), spread = numbered("log", "sigma2.")),
    poisson = list(rate = numbered("log", "lambda"))
  )
  new_parameters(
    c(own, list(weight = numbered("logit", "alpha", model$components - 1))),
    model$fixed
  )
}

#' Stop unless values, with the fixed ones, could be a mixture's
#' @inheritParams mixture_parameters
#' @param values Named numbers.
#' @param name String: the argument they came in.
#' @return The whole vector, with NA where no value is known.
#' @noRd
check_mixture_values <- function(model, values, name) {
  parameters <- mixture_parameters(model)
  check_values(parameters, values, name)
  theta <- override(parameters, values, model$fixed, name)
  if (sum(theta[parameters$kind == "weight"], na.rm = TRUE) >= 1) {
    abort(
      "parameters",
      "In ",
      ticked(name),
      ", the weights must sum to less than 1, leaving some for the last component."
    )
  }
  if (name != "start" && is.unsorted(theta[seq_len(model$components)], na.rm = TRUE)) {
    abort(
      "parameters",
      "In ",
      ticked(name),
      ", the components must be in order of increasing mean."
    )
  }
  theta
}

#' A mixture's whole parameter vector from a user's values of the free ones
#' @inheritParams mixture_parameters
#' @param theta The argument.
#' @noRd
mixture_theta <- function(model, theta) {
  check_mixture_values(
    model,
    complete_theta(mixture_parameters(model), theta, model$fixed),
    "theta"
  )
}

#' Fit a finite mixture
#'
#' Maximises the likelihood by the expectation-maximisation (EM) algorithm of Dempster, Laird and
#' Rubin (1977), accelerated by the squared extrapolation of Varadhan and Roland (2008). A mixture's
#' likelihood can have several maxima, so EM runs from several starts, and Newton's method finishes
#' the best. The starts depend on the data alone, so no seed changes the result. A start from which
#' a component empties or collapses onto a point is dropped. The information matrices are exact.
#'
#' `method = "saem"` runs stochastic approximation EM (SAEM), the algorithm of [fit_mixed()], which
#' at each iteration draws every value's component at random. It begins at `start`, or else at EM's
#' maximum. Its use here is as a check: its by-product `fim(fit, method = "sa")` can be compared
#' with the exact matrix.
#'
#' @param model A model from [mixture_model()].
#' @param y Numbers. Missing ones are left out, with a message that counts them.
#' @param weights `NULL`, or whole numbers: how often each value of `y` was seen.
#' @param start `NULL`, or named numbers: starting values of any parameters. They then make the only
#'   start.
#' @param method String: the algorithm.
#' @param control Settings from [saem_control()]. EM uses only `threads`, and warns if it is given
#'   settings of the stochastic approximation.
#' @return A list of class `latentfim_mixture_fit` and `latentfim_fit`. See [latentfim-methods], and
#'   [predict.latentfim_mixture_fit()] for the classes' posterior probabilities.
#' @references
#' Dempster AP, Laird NM, Rubin DB (1977). Maximum likelihood from incomplete data via the EM
#' algorithm. *Journal of the Royal Statistical Society B*, 39(1), 1-38.
#'
#' Varadhan R, Roland C (2008). Simple and globally convergent methods for accelerating the
#' convergence of any EM algorithm. *Scandinavian Journal of Statistics*, 35(2), 335-353.
#' \doi{10.1111/j.1467-9469.2007.00585.x}
#' @examples
#' fit <- fit_mixture(mixture_model("gaussian", 2), faithful$waiting)
#' summary(fit)
#'
#' # Days with 0 to 9 death notices of women over 80 in The Times, 1910-1912
#' days <- c(162, 267, 271, 185, 111, 61, 27, 8, 3, 1)
#' fit_mixture(mixture_model("poisson", 2), 0:9, weights = days)
#' @export
fit_mixture <- function(
  model,
  y,
  weights = NULL,
  start = NULL,
  method = c("em", "saem"),
  control = saem_control()
) {
  check_class(model, "latentfim_mixture_model", "model", "`mixture_model()`")
  method <- check_choice(method, c("em", "saem"), "method")
  check_control(control)
  if (method == "em") {
    warn_of_saem_settings(control, "`method = \"em\"` runs no stochastic approximation")
  }
  check_some_free(mixture_parameters(model))
  start <- check_mixture_values(model, check_named_numbers(start, "start"), "start")
  sample <- read_sample(model, y, weights, "y")
  check_enough_values(model, sample)
  fit <- new_mixture_fit(model, sample, fit_sample(model, sample, start, method, control), control)
  raise(fit_findings(fit))
  fit
}

#' A mixture's data
#' @inheritParams mixture_parameters
#' @param y,weights The arguments.
#' @param name String: what the user calls `y`.
#' @return List: `y`, `weights` and the count `missing`.
#' @noRd
read_sample <- function(model, y, weights, name) {
  labels <- if (!missing(y)) names(y)
  y <- read_values(model, y, name)
  if (!is.null(weights)) {
    weights <- as_numbers(weights, "weights", NULL)
    if (length(weights) != length(y)) {
      abort("data", "`weights` must have one value for each of ", ticked(name), ".")
    }
    is_frequency <- is.finite(weights) & weights >= 0 & weights == round(weights) & weights <= 1e15
    refuse_rows(
      NULL,
      !is_frequency,
      "data",
      "`weights` must be frequencies (whole numbers, not negative), but are not"
    )
  }
  if (!is.null(labels)) {
    names(y) <- labels
  }
  missing <- if (anyNA(y)) which(is.na(y)) else integer()
  if (length(missing)) {
    announce_left_out(c(responses = length(missing), subjects = 0))
    y <- stats::setNames(y, labels %||% seq_along(y))[-missing]
    weights <- weights[-missing]
  }
  if (!sum(weights %||% length(y))) {
    abort("data", ticked(name), " has no observations.")
  }
  list(y = y, weights = weights, missing = length(missing))
}

#' Values that a mixture could give, or NA
#' @inheritParams read_sample
#' @noRd
read_values <- function(model, y, name) {
  if (missing(y) || is.null(y) || is.data.frame(y)) {
    abort("data", ticked(name), " must be a vector of numbers.")
  }
  y <- as_numbers(y, name, NULL)
  check_finite(y, name, NULL, !is.na(y))
  if (model$family == "poisson") {
    about <- paste("A Poisson mixture needs counts, but", ticked(name), "is")
    refuse_rows(NULL, y < 0, "response", paste(about, "negative"))
    refuse_rows(
      NULL,
      y != round(y),
      "response",
      paste(about, "fractional"),
      " For measurements use `family = \"gaussian\"`."
    )
  }
  y
}

#' Stop if the data are constant, or have fewer distinct values than there are components
#' @inheritParams mixture_parameters
#' @param sample List from `read_sample()`.
#' @noRd
check_enough_values <- function(model, sample) {
  y <- if (is.null(sample$weights)) sample$y else sample$y[sample$weights > 0]
  distinct <- unique(utils::head(y, 1000))
  if (length(distinct) <= model$components) {
    distinct <- unique(y)
  }
  if (length(distinct) == 1) {
    abort("constant_data", "The data are constant: every value is ", distinct, ".")
  }
  if (length(distinct) < model$components) {
    abort(
      "too_many_components",
      "The data have only ",
      length(distinct),
      " distinct values for ",
      model$components,
      " components. Use fewer components."
    )
  }
}

#' Run a routine of the core on a mixture
#' @inheritParams mixture_parameters
#' @param routine String.
#' @param theta Numbers: the whole vector.
#' @param ... Further elements of the routine's input.
#' @param settings List from `saem_control()`.
#' @noRd
solve_mixture <- function(model, routine, theta, ..., settings = saem_control()) {
  core <- list(
    family = model$family,
    components = model$components,
    free = mixture_parameters(model)$free
  )
  call_core(
    routine,
    list(model = core, theta = as.double(theta), ...),
    settings,
    explain = function(failure) {
      switch(
        failure$failure,
        collapsed = abort(
          "collapsed",
          "From every start a component emptied or collapsed onto a single value. ",
          "Try fewer components",
          if (model$family == "gaussian") ", or fix the variances",
          "."
        ),
        out_of_order = abort(
          "out_of_order",
          "From every start the means left the order in which `fixed` numbers the ",
          "components. They are numbered by increasing mean."
        )
      )
    }
  )
}

#' Maximise a mixture's likelihood
#' @inheritParams check_enough_values
#' @param start Numbers: the whole vector, NA where the data should give the value.
#' @param method String.
#' @param control List from `saem_control()`.
#' @return List: the core's result.
#' @noRd
fit_sample <- function(model, sample, start, method, control) {
  solve_mixture(
    model,
    "mixture_fit",
    start,
    y = sample$y,
    weights = sample$weights,
    control = if (method == "saem") core_control(control),
    settings = control
  )
}

#' Build a mixture's fit
#' @inheritParams fit_sample
#' @param result List: the core's.
#' @noRd
new_mixture_fit <- function(model, sample, result, control) {
  count <- sum(sample$weights %||% length(sample$y))
  structure(
    c(
      new_fit(model, mixture_parameters(model), result, control),
      list(
        y = sample$y,
        weights = sample$weights,
        left_out = c(responses = sample$missing, subjects = 0),
        n_subjects = count,
        n_observations = count,
        starts = stats::setNames(result$starts, c("tried", "dropped"))
      )
    ),
    class = c("latentfim_mixture_fit", "latentfim_fit")
  )
}

#' A mixture's fit at given values
#' @inheritParams read_sample
#' @param theta The argument.
#' @noRd
mixture_fit_at <- function(model, y, weights, theta) {
  check_some_free(mixture_parameters(model))
  sample <- read_sample(model, y, weights, "data")
  result <- solve_mixture(
    model,
    "mixture_evaluate",
    mixture_theta(model, theta),
    y = sample$y,
    weights = sample$weights
  )
  new_mixture_fit(model, sample, result, control = NULL)
}

#' A mixture's scores, a row per subject
#' @param fit A `latentfim_mixture_fit`.
#' @noRd
mixture_scores <- function(fit) {
  check_limit(fit$n_subjects * length(fit$coefficients), "cells", "numbers in a result")
  scores <- solve_mixture(fit$model, "mixture_rows", fit$theta, y = fit$y)$scores
  dimnames(scores) <- list(names(fit$y) %||% seq_along(fit$y), names(fit$coefficients))
  scores[, fit$flags$boundary] <- NA
  if (is.null(fit$weights)) scores else scores[rep(seq_along(fit$y), fit$weights), , drop = FALSE]
}

#' A mixture's components
#' @inheritParams mixture_scores
#' @return Data frame: `mean`, `variance` and `weight`.
#' @noRd
mixture_components <- function(fit) {
  of_kind <- function(...) unname(fit$theta[fit$parameters$kind %in% c(...)])
  list2DF(list(
    mean = of_kind("mean", "rate"),
    variance = of_kind("spread", "rate"),
    weight = c(of_kind("weight"), 1 - sum(of_kind("weight")))
  ))
}
