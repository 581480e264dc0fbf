# Converting the finite mixtures of mclust, mixtools and flexmix.

#' Another package's mixture at its estimates
#' @param y Numbers.
#' @param components List of numbers, one per component in that package's order: `mean`, `variance`
#'   (NULL for a Poisson mixture) and `weight`.
#' @param source List: see `finish_conversion()`.
#' @param held List like `components`, of flags: the values that were not estimated.
#' @param frequencies NULL or numbers.
#' @noRd
convert_mixture <- function(y, components, source, held = list(), frequencies = NULL) {
  count <- length(components$mean)
  family <- if (is.null(components$variance)) "poisson" else "gaussian"
  as_parameters <- function(parts) {
    parts <- lapply(parts, function(part) unname(part[order(components$mean)]))
    stats::setNames(
      c(parts$mean, parts$variance, utils::head(parts$weight, -1)),
      mixture_parameters(mixture_model(family, count))$term
    )
  }
  theta <- as_parameters(components)
  none <- lapply(compact(components), function(part) logical(length(part)))
  is_held <- as_parameters(utils::modifyList(none, held))
  model <- mixture_model(family, count, fixed = theta[is_held])
  if (!is.null(source$posterior)) {
    source$posterior <- source$posterior[, order(components$mean), drop = FALSE]
  }
  finish_conversion(mixture_fit_at(model, as.vector(y), frequencies, theta), source)
}

#' The range of the log-likelihood at estimates that are one EM step beyond the reported value
#' @param reported Number.
#' @param tolerance Number: the relative gain at which EM stopped; Inf if it stopped for another
#'   reason.
#' @noRd
one_step_ahead <- function(reported, tolerance) {
  reported + c(0, 100 * tolerance * (1 + abs(reported)))
}

# nolint start: object_name_linter.
#' @rdname as_latentfim
#' @export
as_latentfim.Mclust <- function(x, ...) {
  # nolint end
  check_no_dots(...)
  check_installed("mclust", "Converting this fit")
  if (!is.null(x$parameters$Vinv)) {
    refuse_structure("mclust's noise component")
  }
  form <- mclust_form(x)
  control <- attr(x$BIC, "control")
  has_prior <- !is.null(attr(x$BIC, "prior"))
  has_equal_weights <- isTRUE(control$equalPro)
  parameters <- x$parameters
  # mclust reports the classes' shares even where it held the weights equal.
  if (has_equal_weights) {
    parameters$pro <- rep(1 / x$G, x$G)
  }
  is_converged <- !is.null(control) && control$itmax[[1]] == .Machine$integer.max
  source <- list(
    origin = paste0("mclust's EM", if (has_prior) ", with a prior"),
    observations = x$n,
    parameters = x$df,
    density = mclust::dens(data = x$data, modelName = x$modelName, parameters = parameters),
    # Under a prior an EM step can lower the likelihood, so there is no range to check.
    log_likelihood = if (!has_prior) {
      one_step_ahead(x$loglik, if (is_converged) control$tol[[1]] else Inf)
    }
  )
  variance <- parameters$variance
  parts <- list(
    mean = matrix(parameters$mean, x$d),
    covariance = if (x$d > 1) {
      asplit(variance$sigma, 3)
    } else {
      lapply(rep_len(variance$sigmasq, x$G), as.matrix)
    },
    weight = parameters$pro
  )
  convert_gaussians(x$data, parts, form, source, has_equal_weights)
}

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
  if (!is_plain || driver@family == "binomial" || length(x@group) || ncol(x@concomitant@x) > 1) {
    return(convert_flexmix_regressions(x))
  }
  parts <- lapply(x@components, `[[`, 1)
  parameter <- function(name) unlist(lapply(parts, function(part) part@parameters[[name]]))
  is_gaussian <- driver@family == "gaussian"
  means <- if (is_gaussian) parameter("coef") else exp(parameter("coef"))
  densities <- lapply(parts, function(part) exp(c(part@logLik(driver@x, driver@y))))
  frequencies <- if (length(x@weights)) x@weights
  is_converged <- x@converged && x@control@classify == "weighted"
  convert_mixture(
    driver@y,
    list(mean = means, variance = if (is_gaussian) parameter("sigma")^2, weight = x@prior),
    list(
      origin = "flexmix's EM",
      observations = sum(frequencies %||% nrow(driver@y)),
      parameters = x@df,
      density = Reduce(`+`, Map(`*`, x@prior, densities)),
      log_likelihood = one_step_ahead(x@logLik, if (is_converged) x@control@tolerance else Inf)
    ),
    # The component of excess zeros has nothing to estimate.
    held = list(mean = vapply(parts, function(part) part@df == 0, NA)),
    frequencies
  )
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

# nolint start: object_name_linter.
#' @rdname as_latentfim
#' @export
as_latentfim.mixEM <- function(x, held = NULL, ...) {
  # nolint end
  check_no_dots(...)
  if (identical(x$ft, "mvnormalmixEM")) {
    return(convert_mvnormalmix(x, held))
  }
  if (identical(x$ft, "regmixEM")) {
    return(convert_regmix(x, held))
  }
  if (!identical(x$ft, "normalmixEM")) {
    refuse_structure("the fits of mixtools' `", x$ft, "()`")
  }
  count <- length(x$lambda)
  components <- list(
    mean = rep_len(x$mu, count),
    variance = rep_len(x$sigma * (x$scale %||% 1), count)^2,
    weight = x$lambda
  )
  terms <- mixture_parameters(mixture_model("gaussian", count))$term
  place <- order(order(components$mean))
  terms <- list(mean = terms[place], variance = terms[count + place])
  if (is.null(held)) {
    held <- mixtools_held(x, components, terms)
  } else {
    check_known(held, unlist(terms), "held", "means and variances")
    check_not_shared(components$mean[!terms$mean %in% held], "means")
    check_not_shared(components$variance[!terms$variance %in% held], "variances")
  }
  convert_mixture(
    x$x,
    components,
    list(
      origin = "mixtools' EM",
      observations = nrow(x$posterior),
      # mixtools' fast algorithm returns the previous step's probabilities, which cannot be checked.
      posterior = if (abs(mean(x$posterior[, 1]) - x$lambda[[1]]) > 1e-14) x$posterior,
      log_likelihood = x$loglik
    ),
    lapply(terms, `%in%`, held)
  )
}

#' Stop if estimated values are the same in several components
#' @param values Numbers.
#' @param what String: what they are.
#' @noRd
check_not_shared <- function(values, what) {
  if (anyDuplicated(values)) {
    refuse_structure("components that are constrained to equal ", what)
  }
}

#' The parameters that mixtools held
#'
#' Its fit does not record `mean.constr` and `sd.constr`, so they are read from the estimates: one
#' more EM step would gain next to nothing from a parameter that was free.
#' @param x A fit of `normalmixEM()`.
#' @inheritParams convert_mixture
#' @param terms List: our names of the components' `mean` and `variance`.
#' @return Character.
#' @noRd
mixtools_held <- function(x, components, terms) {
  spread <- sqrt(components$variance)
  z <- t(outer(components$mean, x$x, function(mean, y) y - mean) / spread)
  joint <- t(t(stats::dnorm(z, log = TRUE)) + log(components$weight / spread))
  posterior <- exp(joint - do.call(pmax, matrix_columns(joint)))
  posterior <- posterior / rowSums(posterior)
  sizes <- colSums(posterior)
  last_gain <- diff(utils::tail(c(-Inf, x$all.loglik), 2))
  # EM's gains shrink, or near a saddle grow slowly; rounding sets a floor.
  negligible <- 30 * abs(last_gain) + 1e-13 * abs(x$loglik)
  is_held <- function(...) held_values(..., negligible = negligible)
  held <- c(
    terms$mean[
      is_held(components$mean, colSums(posterior * z) / spread, sizes / spread^2, "means")
    ],
    terms$variance[
      is_held(spread, colSums(posterior * (z^2 - 1)) / spread, 2 * sizes / spread^2, "variances")
    ]
  )
  # Only the first step under a constraint can lower the likelihood, and mixtools then stops.
  if (!length(held) && last_gain < -1e-8 * (1 + abs(x$loglik))) {
    refuse_unread_constraints("it stopped at its first step")
  }
  if (length(held)) {
    inform(
      "held",
      "mixtools seems to have held {ticked(held)}, so the converted model fixes ",
      if (length(held) == 1) "it" else "them",
      ". `as_latentfim(x, held = )` overrides this."
    )
  }
  held
}

#' Stop because mixtools' constraints cannot be told from its estimates
#' @param why String.
#' @noRd
refuse_unread_constraints <- function(why) {
  abort(
    "unsupported",
    "This mixtools fit was constrained, and {why}, so its constraints cannot be read. ",
    "Name the values that it held in `as_latentfim(x, held = )`. ",
    "Values that it tied to each other cannot be converted."
  )
}

#' Whether numbers have at most eight significant digits, but for rounding error
#' @param x Numbers.
#' @noRd
is_round <- function(x) is.finite(x) & abs(signif(x, 8) - x) <= 4 * .Machine$double.eps * abs(x)

#' Which of the components' means, or standard deviations, were held. Stops if some were tied.
#' @param values Numbers.
#' @param scores,information Numbers: for each value, those of EM's expected complete-data
#'   log-likelihood.
#' @inheritParams check_not_shared
#' @param negligible Number: the most that a step in a free direction could gain.
#' @return Logical.
#' @noRd
held_values <- function(values, scores, information, what, negligible) {
  gains <- scores^2 / (2 * information)
  # A value that the user typed is round, and may lie very near the maximum. An estimate is round
  # only if it is a plain average, and such an estimate is exactly at the maximum.
  is_exact <- gains < 1e-20
  is_typed <- values == 0 | (is_round(values) & !is_exact)
  is_off <- gains > negligible & !is_typed
  # Values tied by `c("a", "2a")` are at the maximum only along their common multiples.
  check_untied <- function(set, is_evident) {
    slopes <- values[set] * scores[set]
    is_level <- sum(slopes)^2 / (2 * sum(values[set]^2 * information[set])) <= negligible
    if (is_level && (is_evident || abs(sum(slopes)) < 0.2 * max(abs(slopes)))) {
      check_not_shared(values[set], what)
      refuse_structure("components whose ", what, " are constrained to be in proportion")
    }
  }
  open <- which(!is_typed)
  for (one in open) {
    ratios <- values[open] / values[[one]]
    is_simple <- rowSums(is_round(outer(ratios, 1:20))) > 0 | is_round(1 / ratios)
    multiples <- open[ratios == 1 | (is_simple & !is_exact[open])]
    if (length(multiples) > 1) {
      check_untied(multiples, is_evident = TRUE)
    }
    # mixtools' step for standard deviations in proportion does not end at that maximum.
    if (length(unique(values[multiples])) > 1) {
      refuse_unread_constraints(paste("its", what, "are in a simple proportion"))
    }
  }
  if (any(is_off) && length(open) > 12) {
    refuse_unread_constraints("it has many components")
  }
  for (size in if (any(is_off)) seq_along(open)[-1]) {
    for (set in utils::combn(open, size, simplify = FALSE)) {
      if (any(is_off[set])) check_untied(set, is_evident = FALSE)
    }
  }
  is_typed | is_off
}
