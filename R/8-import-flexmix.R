# Converting flexmix's fits.

# nolint start: object_name_linter.
#' @rdname as_latentfim
#' @export
as_latentfim.flexmix <- function(x, ...) {
  # nolint end
  check_no_dots(...)
  check_installed("flexmix", "Converting this fit")
  check_flexmix(x)
  driver <- x@model[[1]]
  is_plain <- identical(colnames(driver@x), "(Intercept)") && all(driver@offset == 0)
  parts <- lapply(x@components, `[[`, 1)
  parameter <- function(name) unlist(lapply(parts, function(part) part@parameters[[name]]))
  estimates <- list(
    coefficients = parameter("coef"),
    sigma2 = if (driver@family == "gaussian") parameter("sigma")^2,
    log_densities = vapply(parts, \(part) c(part@logLik(driver@x, driver@y)), driver@y[, 1] + 0)
  )
  source <- list(origin = "flexmix's EM", observations = nrow(driver@y), parameters = x@df)
  if (!is_plain || driver@family == "binomial" || length(x@group) || ncol(x@concomitant@x) > 1) {
    return(convert_flexmix_regressions(x, estimates, source))
  }
  means <- if (driver@family == "gaussian") estimates$coefficients else exp(estimates$coefficients)
  frequencies <- if (length(x@weights)) x@weights
  is_converged <- x@converged && x@control@classify == "weighted"
  source$observations <- sum(frequencies %||% source$observations)
  source$density <- exp(estimates$log_densities) %*% x@prior
  source$log_likelihood <- one_step_ahead(x@logLik, if (is_converged) x@control@tolerance else Inf)
  # The component of excess zeros, which has the lowest mean, has nothing to estimate.
  held <- if (inherits(driver, "FLXMRziglm")) "lambda1"
  components <- list(mean = means, variance = estimates$sigma2, weight = x@prior)
  convert_mixture(driver@y, components, source, held = held, frequencies = frequencies)
}

#' Stop unless a flexmix fit has one Gaussian, Poisson or binomial response
#' @param x A `flexmix`.
#' @noRd
check_flexmix <- function(x) {
  driver <- x@model[[1]]
  if (length(x@model) > 1) {
    refuse_structure("flexmix fits with several responses")
  }
  # Subclasses of these drivers are different models, so `is()` would accept too much.
  if (!class(driver)[[1]] %in% c("FLXMRglm", "FLXMRziglm")) {
    refuse_structure("flexmix's driver ", ticked(class(driver)))
  }
  if (!driver@family %in% c("gaussian", "poisson", "binomial")) {
    refuse_structure("mixtures of the ", driver@family, " family")
  }
}

#' A flexmix fit with regressors, groups or concomitant variables
#' @param x A `flexmix` that `check_flexmix()` has passed.
#' @param estimates List: the components' `coefficients`, any `sigma2`, and rows' `log_densities`.
#' @inheritParams convert_mixture
#' @noRd
convert_flexmix_regressions <- function(x, estimates, source) {
  driver <- x@model[[1]]
  if (class(driver)[[1]] != "FLXMRglm" || length(x@weights)) {
    refuse_structure("flexmix's regressions with weights or with a component of excess zeros")
  }
  concomitants <- x@concomitant@x
  if (!class(x@concomitant)[[1]] %in% c("FLXP", "FLXPconstant", "FLXPmultinom")) {
    refuse_structure("flexmix's concomitant model ", ticked(class(x@concomitant)))
  }
  if (any(concomitants[, 1] != 1)) {
    refuse_structure("concomitant variables without an intercept")
  }
  subject <- if (length(x@group)) match(x@group, unique(x@group)) else seq_len(nrow(driver@y))
  odds <- if (ncol(concomitants) > 1) x@concomitant@coef else t(log(x@prior))
  others <- concomitants[subject, -1, drop = FALSE]
  recipe <- new_recipe(stats::delete.response(driver@terms), driver@xlevels, driver@contrasts)
  peer <- list(
    y = driver@y[, 1],
    x = driver@x,
    family = driver@family,
    group = if (length(x@group)) x@group,
    offset = if (any(driver@offset != 0)) driver@offset,
    size = if (driver@family == "binomial") rowSums(driver@y),
    coefficients = matrix(estimates$coefficients, ncol(driver@x)),
    sigma2 = estimates$sigma2,
    odds = odds,
    concomitants = stats::setNames(matrix_columns(others), make.names(colnames(others), TRUE)),
    vary = c(colnames(driver@x), if (length(estimates$sigma2)) "sigma2"),
    recipe = list(matrices = list(recipe), others = list(.size = 1))
  )
  priors <- exp(concomitants %*% odds)
  joint <- rowsum(estimates$log_densities, subject) + log(priors / rowSums(priors))
  top <- do.call(pmax, matrix_columns(joint))
  source$log_likelihood <- sum(top + log(rowSums(exp(joint - top))))
  convert_regressions(peer, source)
}
