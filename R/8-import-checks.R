#' Another package's fit as one of ours
#'
#' Rebuilds the model of a fit made by another package, and evaluates its exact likelihood and
#' information at that fit's estimates. There is a warning if the estimates are not at the maximum
#' of that likelihood, as happens with REML, a prior or an approximate likelihood; `update()` on the
#' result then finds the maximum. [fim()], [std_errors()] and [score_matrix()] convert a fit by
#' themselves.
#'
#' | package | fits | refused |
#' | --- | --- | --- |
#' | saemix | `saemix()` | one coefficient for a covariate with three or more categories |
#' | nlme | `lme()`, `nlme()` | `weights`, `correlation`, `pdIdent`, `pdCompSymm` |
#' | lme4 | `lmer()`, `nlmer()` | crossed grouping factors, prior weights, `optimizer = NULL` |
#' | lme4 | `glmer()` | likewise; families other than binomial, Poisson and negative binomial |
#' | mclust | `Mclust()`'s V, E, VVV, EEE, VVI and EEI | its other models, a noise component |
#' | mixtools | `normalmixEM()` | means or variances that are tied to each other |
#' | mixtools | `mvnormalmixEM()` | `arbmean = FALSE` |
#' | mixtools | `regmixEM()` | |
#' | flexmix | Gaussian, Poisson or binomial `FLXMRglm()` | other drivers; weights in a regression |
#'
#' Fixed effects keep the other package's names, such as `(Intercept)`. With nested groups the
#' outermost are the subjects, and the others are [nested][latentfim-levels] under their own names.
#' [predict()] takes new data with the original columns. A mixture of regressions becomes a mixed
#' model with [latent_classes()], and flexmix's concomitant variables its `membership`.
#'
#' saemix's `ytype` becomes the model's endpoint, as in `sigma2.1`. saemix has no effects between
#' occasions, but its column `occ` is kept: `update(fit, nested = list(occ = "Cl"))` adds them.
#'
#' @section Values that were held:
#' A value that the other package did not estimate becomes `fixed` in the converted model:
#' * saemix's `fixed.estim`, and a covariance given in `omega.init` but not in `covariance.model`;
#' * nlme's `sigma` control;
#' * the `theta` of `negative.binomial()` in `glmer()`, whereas that of `glmer.nb()` is estimated;
#' * mclust's `equalPro`, and the zero mean of flexmix's `FLXMRziglm()`;
#' * the numbers in mixtools' `mean.constr` and `sd.constr`.
#'
#' mixtools does not record its constraints, so they are inferred, and a message names them. A value
#' counts as held if it is a round number, or if one more EM step would clearly move it. A value of
#' many digits that was held at its own estimate cannot be recognised: name it in `held`.
#'
#' As in saemix itself, a structural model does not use the column `cens` (there is a warning if it
#' marks any row), and a covariate that varies within a subject takes its first value.
#'
#' @section Checks:
#' A conversion is refused unless it reproduces the other package's number of observations, its
#' number of estimated parameters (which mixtools does not report) and its predictions at its own
#' random effects, or for a mixture its densities or class probabilities. The log-likelihood must
#' agree too wherever the two are comparable:
#' * `lmer()`, `lme()` without a fixed `sigma`, and mixtures without a prior: the marginal
#'   log-likelihood.
#' * `glmer()`: the log-likelihood given the random effects, since its marginal one is approximate.
#' * saemix: its importance-sampling estimate, if it has one. That can be far too low but hardly too
#'   high, so it serves as a lower bound.
#'
#' @param x A fit.
#' @param data For an nlme fit whose data can no longer be found: that data frame.
#' @param held For a mixtools fit: `NULL` to infer its constraints, or a character vector with our
#'   names of the values that it held, such as `"sigma2.1"`.
#' @param ... Passed to methods, which refuse arguments that they do not know.
#' @return A fit, as from [fit_mixed()] or [fit_mixture()].
#' @references
#' Comets E, Lavenu A, Lavielle M (2017). Parameter estimation in nonlinear mixed effect models
#' using saemix, an R implementation of the SAEM algorithm. *Journal of Statistical Software*,
#' 80(3), 1-41. \doi{10.18637/jss.v080.i03}
#'
#' Bates D, Maechler M, Bolker B, Walker S (2015). Fitting linear mixed-effects models using lme4.
#' *Journal of Statistical Software*, 67(1), 1-48. \doi{10.18637/jss.v067.i01}
#' @examples
#' fit <- nlme::lme(distance ~ age, nlme::Orthodont, random = ~ 1 | Subject, method = "ML")
#' std_errors(fit, type = "observed")
#' summary(as_latentfim(fit))
#' @export
as_latentfim <- function(x, ...) UseMethod("as_latentfim")

#' @export
as_latentfim.default <- function(x, ...) {
  abort(
    "unsupported",
    "An object of class ",
    ticked(class(x)[[1]]),
    " is not a fit that latentfim knows. ",
    "See ?as_latentfim for those it does."
  )
}

#' @export
as_latentfim.latentfim_fit <- function(x, ...) {
  check_no_dots(...)
  check_fit(x)
}

#' Stop because another package's structure is not one we model
#' @param ... Strings: what it is.
#' @noRd
refuse_structure <- function(...) abort("unsupported", "latentfim does not model ", ..., ".")

#' Check a rebuilt fit against its source, mark it as converted, and raise its warnings
#' @param fit A `latentfim_fit`.
#' @param source List of what the other package says of its fit: its `origin` (the package and its
#'   method) and the number of `observations`; where known, the number of estimated `parameters` and
#'   the `log_likelihood`, or its range; and what `check_predictions()` reads.
#' @noRd
adopt_fit <- function(fit, source) {
  check_same_count(fit$n_observations, source$observations, "observation", "data")
  check_same_count(length(coef(fit)), source$parameters, "estimated parameter", "unsupported")
  check_predictions(fit, source)
  own <- logLik(fit)
  check_log_likelihood(c(own), source$log_likelihood, 5 * attr(own, "numerical.error"))
  fit$origin <- source$origin
  fit <- with_perfect_rows(fit)
  raise(fit_findings(fit))
  fit
}

#' Stop because the rebuilt model is not the other package's
#' @param cause String: the likely one, "data" or "unsupported", which is the error's second class.
#' @param ... Strings: how the rebuilt model differs.
#' @noRd
refuse_mismatch <- function(cause, ...) {
  error <- new_condition(
    "error",
    cause,
    "This fit cannot be converted: the rebuilt model ",
    ...,
    ". ",
    if (cause == "data") {
      "Have the fit's data or functions changed since it was made?"
    } else {
      "The fit may have a constraint or a feature that latentfim does not model."
    }
  )
  stop(structure(error, class = c("latentfim_error_mismatch", class(error))))
}

#' Stop unless a count is the source's
#' @param own Number.
#' @param theirs NULL or a number.
#' @param noun String: what is counted.
#' @inheritParams refuse_mismatch
#' @noRd
check_same_count <- function(own, theirs, noun, cause) {
  if (!is.null(theirs) && own != theirs) {
    refuse_mismatch(cause, "has ", counted(own, noun), " where the fit has ", theirs)
  }
}

#' Stop unless a log-likelihood is the source's
#' @param own Number.
#' @param theirs NULL, a number, or a range whose lower end is the value to quote.
#' @param error Number: the allowance for numerical integration.
#' @noRd
check_log_likelihood <- function(own, theirs, error = 0) {
  if (is.null(theirs)) {
    return(invisible())
  }
  margin <- error + 1e-4 + 1e-7 * abs(theirs[[1]])
  if (!isTRUE(own >= min(theirs) - margin && own <= max(theirs) + margin)) {
    refuse_mismatch(
      "unsupported",
      sprintf("has the log-likelihood %.4f where the fit has ", own),
      if (max(theirs) == Inf) "at least ",
      sprintf("%.4f", theirs[[1]])
    )
  }
}

#' Stop unless values are the source's, one by one
#' @param own Numbers.
#' @param theirs NULL or numbers.
#' @param what String: what they are.
#' @noRd
check_same_values <- function(own, theirs, what) {
  if (is.null(theirs)) {
    return(invisible())
  }
  # Differences count against the values' spread, so that a large common level hides none.
  tolerance <- 1e-6 *
    diff(range(0[!any(is.finite(theirs))], theirs, finite = TRUE)) +
    1e-9 * abs(theirs)
  is_same <- own == theirs | abs(own - theirs) <= tolerance | (is.na(own) & is.na(theirs))
  if (!isTRUE(all(is_same))) {
    refuse_mismatch("data", "does not give that fit's ", what)
  }
}

#' Stop unless a rebuilt fit predicts what its source does
#' @inheritParams adopt_fit
#' @param source List. For a mixture, each value's `density` or `posterior` probabilities. For a
#'   mixed model, the random `effects` with a row per observation, and given these the `fitted`
#'   values and, if known, the `conditional` log-likelihood.
#' @noRd
check_predictions <- function(fit, source) UseMethod("check_predictions")

#' @export
check_predictions.latentfim_mixture_fit <- function(fit, source) {
  check_same_values(predict(fit, type = "density"), c(source$density), "densities")
  check_same_values(c(predict(fit)), c(source$posterior), "class probabilities")
}

#' @export
check_predictions.latentfim_mixed_fit <- function(fit, source) {
  if (is.null(source$fitted)) {
    return(invisible())
  }
  problem <- problem_of(fit)
  observed <- observed_records(problem)
  firsts <- match(seq_along(problem$ids), problem$records$subject[observed])
  effects <- source$effects[firsts, colnames(fit$effects), drop = FALSE]
  inner <- Map(problem$inner, source[["nested"]] %||% list(), f = function(level, own) {
    own$effects[
      match(seq_along(level$subject), level$record[observed]),
      unlist(own$blocks),
      drop = FALSE
    ]
  })
  rows <- predict_rows(problem, fit$theta, effects, inner)
  own <- if (fit$model$distribution$family == "log_density") rows$log_density else rows$mean
  check_same_values(own[observed], c(source$fitted), "predictions")
  check_log_likelihood(sum(rows$log_density[observed]), source$conditional)
}

#' A covariance matrix's entries under our names
#' @param blocks List of character vectors.
#' @param covariance Matrix with the random effects' names.
#' @inheritParams covariance_pairs
#' @noRd
covariance_terms <- function(blocks, covariance, prefix = "") {
  effects <- unlist(blocks)
  pairs <- covariance_pairs(blocks, prefix)
  c(
    stats::setNames(covariance[cbind(effects, effects)], paste0("omega2.", prefix, effects)),
    stats::setNames(covariance[t(pairs)], colnames(pairs))
  )
}
