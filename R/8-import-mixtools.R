# Converting mixtools' fits.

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
  source <- mixtools_source(x)
  # mixtools' fast algorithm returns the previous step's probabilities, which cannot be checked.
  source$posterior <- if (abs(mean(x$posterior[, 1]) - x$lambda[[1]]) > 1e-14) x$posterior
  convert_mixture(x$x, components, source, held = held)
}

#' What a mixtools fit reports, for `finish_conversion()`
#' @param x A `mixEM`.
#' @noRd
mixtools_source <- function(x) {
  list(origin = "mixtools' EM", observations = nrow(x$posterior), log_likelihood = x$loglik)
}

#' Convert a fit of mixtools' `mvnormalmixEM()`
#' @param x A `mixEM`.
#' @param held The argument of `as_latentfim()`.
#' @noRd
convert_mvnormalmix <- function(x, held) {
  warn_ignored(if (!is.null(held)) "held", "`mvnormalmixEM()` holds no values")
  # mixtools stores a mean or a covariance that all components share without a list around it.
  if (!is.list(x$mu)) {
    refuse_structure("components with one mean, as from `mvnormalmixEM(arbmean = FALSE)`")
  }
  shared <- !is.list(x$sigma)
  convert_mixture(
    x$x,
    list(mean = unlist(x$mu), variance = if (shared) list(x$sigma) else x$sigma, weight = x$lambda),
    mixtools_source(x),
    list(shared = shared)
  )
}

#' A fit of mixtools' `regmixEM()`
#' @param x A `mixEM`.
#' @param held The argument.
#' @noRd
convert_regmix <- function(x, held) {
  warn_ignored(if (!is.null(held)) "held", "`regmixEM()` holds no values")
  count <- length(x$lambda)
  names <- rownames(as.matrix(x$beta))
  variances <- rep_len(x$sigma * (x[["scale"]] %||% 1), count)^2
  vary <- c(if (is.matrix(x$beta)) names, if (length(c(x$sigma, x[["scale"]])) > 1) "sigma2")
  peer <- list(
    y = x$y,
    x = `colnames<-`(x$x, names),
    family = "gaussian",
    coefficients = matrix(x$beta, length(names), count),
    sigma2 = variances,
    odds = t(log(x$lambda)),
    vary = vary
  )
  convert_regressions(peer, mixtools_source(x))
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
