# The information matrices, the covariances of the estimates, and the scores.

#' Fisher information
#'
#' The information matrix of a fit, or of a model at given values. It is the total over the
#' subjects, so its inverse estimates the covariance matrix of the estimates. In a mixture each
#' value is a subject.
#'
#' A subject's *score* \eqn{s_i} is the gradient, with respect to the parameters, of that subject's
#' log-likelihood, with its random effects or its class integrated out. The types are:
#' * `"score"`: \eqn{\sum_i s_i s_i'}, the estimator of Delattre and Kuhn (2023). It needs first
#'   derivatives only and is never indefinite, but it needs more subjects than parameters.
#' * `"observed"`: minus the matrix of second derivatives of the log-likelihood, found by the
#'   identity of Louis (1982).
#' * `"centered"`: as `"score"`, with the mean score subtracted from each \eqn{s_i}. The scores sum
#'   to zero at a maximum, so the two types are equal there.
#'
#' If the model is right, all three estimate the same matrix, and they agree when there are many
#' subjects. The row and column of a parameter on the boundary of its range are `NA`.
#'
#' @param fit A fit of this package, or one of another that [as_latentfim()] knows.
#' @param model A model from [mixed_model()] or [mixture_model()].
#' @param type String: the estimator. The default follows the [choice][latentfim-information] of
#'   standard errors.
#' @param method String. `"sa"` is the matrix that the stochastic approximation EM algorithm (SAEM)
#'   builds up as a by-product of fitting, which has Monte Carlo error. `"best"` is the matrix from
#'   exact formulas or numerical integration if the fit has one, and otherwise the by-product.
#' @param per_subject Flag: divide by the number of subjects, as Delattre and Kuhn do.
#' @param data A data frame; for a mixture, the values, as for [fit_mixture()].
#' @param group String: the column that identifies the subjects.
#' @param theta Named numbers: a value for each free parameter.
#' @param weights For a mixture: `NULL`, or the values' frequencies.
#' @param ... The method's arguments. Any other is an error.
#' @return A symmetric matrix with the names of [coef()].
#' @references
#' Delattre M, Kuhn E (2023). Computing an empirical Fisher information matrix estimate in latent
#' variable models through stochastic approximation. *Computo*. \doi{10.57750/r5gx-jk62}
#'
#' Louis TA (1982). Finding the observed information matrix when using the EM algorithm. *Journal of
#' the Royal Statistical Society B*, 44(2), 226-233. \doi{10.1111/j.2517-6161.1982.tb01203.x}
#' @seealso [std_errors()], [expected_fim()]
#' @examples
#' model <- mixed_model(distance ~ a + b * age, start = c(a = 17, b = 0.6), random = "a")
#' fit <- fit_mixed(model, nlme::Orthodont, group = "Subject")
#' fim(fit)
#' fim(fit, type = "observed", per_subject = TRUE)
#'
#' fim(model, nlme::Orthodont, "Subject", theta = c(a = 17, b = 0.6, omega2.a = 4, sigma2 = 2))
#' @export
fim <- function(...) {
  if (!...length()) {
    abort("argument", "`fim()` needs a fit or a model.")
  }
  names <- ...names() %||% ""
  UseMethod(
    "fim",
    ...elt(c(which(names %in% c("fit", "model")), which(names %in% c("", NA)), 1)[[1]])
  )
}

#' @rdname fim
#' @export
fim.latentfim_fit <- function(
  fit,
  type = c("score", "observed", "centered"),
  method = c("best", "sa"),
  per_subject = FALSE,
  ...
) {
  check_no_dots(...)
  fit <- check_fit(fit)
  type <- if (missing(type)) matrix_type(fit) else check_choice(type, information_types, "type")
  source <- if (check_choice(method, c("best", "sa"), "method") == "sa") fit$saem else fit
  if (identical(method, "sa")) {
    refuse_penalised(fit, "`method = \"sa\"`", "SAEM runs at the maximum likelihood estimate.")
  }
  if (is.null(source)) {
    abort("argument", "This fit ran no stochastic approximation, so it has no `method = \"sa\"`.")
  }
  information <- source$information[[type]]
  if (anyNA(information) || has_withheld_errors(fit)) {
    raise(list(time_finding(fit), boundary_finding(fit)))
  }
  if (check_flag(per_subject, "per_subject")) information / fit$n_subjects else information
}

#' @rdname fim
#' @export
fim.latentfim_mixed_model <- function(
  model,
  data,
  group,
  theta,
  type = c("score", "observed", "centered"),
  per_subject = FALSE,
  ...
) {
  check_no_dots(...)
  type <- if (missing(type)) matrix_type() else check_choice(type, information_types, "type")
  check_flag(per_subject, "per_subject")
  fit <- mixed_fit_at(check_model(model), data, group, theta)
  raise(list(accuracy_finding(fit), smoothness_finding(fit)))
  fim(fit, type, per_subject = per_subject)
}

#' @rdname fim
#' @export
fim.latentfim_mixture_model <- function(
  model,
  data,
  theta,
  type = c("score", "observed", "centered"),
  per_subject = FALSE,
  weights = NULL,
  ...
) {
  check_no_dots(...)
  type <- if (missing(type)) matrix_type() else type
  fim(mixture_fit_at(check_model(model), data, weights, theta), type, per_subject = per_subject)
}

#' @rdname fim
#' @export
fim.default <- function(fit, ...) fim(as_latentfim(fit), ...)

#' The information matrix that `fim()` gives by default
#' @param fit NULL, or a `latentfim_fit`.
#' @noRd
matrix_type <- function(fit = NULL) {
  type <- type_in_force(fit)
  if (type %in% information_types) type else "observed"
}

#' Standard errors and the covariance of the estimates
#'
#' For `"score"`, `"observed"` and `"centered"` the covariance is the inverse of the information
#' matrix of that name from [fim()]. `"sandwich"` is \eqn{H^{-1} S H^{-1}}, where \eqn{H} is the
#' observed information and \eqn{S} the score information. It stays valid when the model is wrong,
#' as long as the subjects are independent (White, 1982).
#'
#' With few subjects the sandwich is too small. `"corrected"` multiplies it by \eqn{n / (n - q)},
#' and its intervals use Student's quantile with \eqn{n - q} degrees of freedom. Here \eqn{n} is the
#' number of subjects. To find \eqn{q}, count each parameter's estimated coefficients for covariates
#' that are constant within subjects, and add one to the largest count. For a formula with bars,
#' \eqn{q} is the number of independent contrasts that are constant within subjects, the intercept
#' included. If each subject has only one observation, it is the number of parameters of the mean.
#'
#' A [prior][normal_prior()] adds its information to both \eqn{H} and \eqn{S}. Under REML, \eqn{H}
#' has the curvature of the restricted likelihood.
#'
#' With many subjects and a right model the types agree. `vignette("intervals")` says which to use
#' when they do not.
#'
#' If the matrix is singular there is a warning, and parameters that are not identified get `NA`.
#' There is also a warning if the score and the observed standard errors differ by more than 1.5
#' times: see [latentfim-diagnosis]. You always get the type that you asked for.
#'
#' @param fit A fit of this package, or one of another that [as_latentfim()] knows.
#' @param object A fit.
#' @param type String: the estimator. The default is the fit's [choice][latentfim-information].
#' @param ... Any other argument gives a warning that it is ignored, except `complete`, which other
#'   packages pass and which changes nothing here.
#' @return `std_errors()` gives a data frame with `term`, `estimate`, `std.error`, `rse` (the
#'   standard error as a percentage of the estimate) and `numerical.error` (the standard deviation
#'   of the numerical error in `std.error`). `vcov()` gives a matrix.
#' @references
#' Delattre M, Kuhn E (2023). Computing an empirical Fisher information matrix estimate in latent
#' variable models through stochastic approximation. *Computo*. \doi{10.57750/r5gx-jk62}
#'
#' White H (1982). Maximum likelihood estimation of misspecified models. *Econometrica*, 50(1),
#' 1-25. \doi{10.2307/1912526}
#' @examples
#' fit <- fit_mixture(mixture_model("gaussian", 2), faithful$waiting)
#' std_errors(fit)
#' vcov(fit, type = "observed")
#' @export
std_errors <- function(fit, type = c("score", "observed", "centered", "sandwich", "corrected")) {
  fit <- as_latentfim(fit)
  type <- covariance_type(fit, if (!missing(type)) type)
  raise(covariance_findings(fit, type))
  with_covariance_type(error_table(fit, type), type)
}

#' The table of `std_errors()`, without its warnings
#' @param fit A `latentfim_fit`.
#' @param type String.
#' @noRd
error_table <- function(fit, type) {
  estimate <- unname(fit$coefficients)
  error <- unname(sqrt(diag(covariance_of(fit, type))))
  list2DF(list(
    term = names(fit$coefficients),
    estimate = estimate,
    std.error = error,
    rse = 100 * error / abs(estimate),
    numerical.error = error * fit$relative_error[[if (type == "corrected") "sandwich" else type]]
  ))
}

#' @rdname std_errors
#' @export
vcov.latentfim_fit <- function(
  object,
  type = c("score", "observed", "centered", "sandwich", "corrected"),
  ...
) {
  warn_of_dots(..., .moot = "complete")
  object <- check_fit(object)
  type <- covariance_type(object, if (!missing(type)) type)
  raise(covariance_findings(object, type))
  covariance_of(object, type)
}

#' The subjects' scores
#'
#' The derivatives of each subject's log-likelihood at the estimates. Their cross-product is
#' `fim(fit, "score")`. In a mixture with `weights`, each value's row is repeated by its frequency.
#'
#' `sandwich::estfun()` gives the same matrix, and `sandwich::bread()` the number of subjects times
#' the inverse of the observed information.
#'
#' @inheritParams std_errors
#' @return A matrix with a row per subject, named by its identifier, and a column per parameter.
#' @examples
#' model <- mixed_model(distance ~ a + b * age, start = c(a = 17, b = 0.6), random = "a")
#' head(score_matrix(fit_mixed(model, nlme::Orthodont, group = "Subject")))
#' @export
score_matrix <- function(fit) {
  fit <- as_latentfim(fit)
  raise(list(if (has_withheld_errors(fit)) time_finding(fit), boundary_finding(fit)))
  subject_scores(fit)
}

#' A fit's scores, a row per subject
#' @param fit A `latentfim_fit`.
#' @noRd
subject_scores <- function(fit) {
  if (is_held(fit)) {
    return(held_scores(fit))
  }
  if (inherits(fit, "latentfim_mixed_fit")) {
    return(fit$scores)
  }
  check_limit(fit$n_subjects * length(fit$coefficients), "cells", "numbers in a result")
  scores <- solve_mixture(fit$model, "mixture_rows", fit$theta, y = fit$y, scores = TRUE)$scores
  dimnames(scores) <- list(row_labels(fit$y), names(fit$coefficients))
  scores[, fit$flags$boundary] <- NA
  scores[rep(seq_len(nrow(scores)), fit$weights %||% 1), , drop = FALSE]
}

# nolint start: object_name_linter.
#' @exportS3Method sandwich::estfun
estfun.latentfim_fit <- function(x, ...) {
  # nolint end
  warn_of_dots(...)
  score_matrix(x)
}

# nolint start: object_name_linter.
#' @exportS3Method sandwich::bread
bread.latentfim_fit <- function(x, ...) {
  # nolint end
  warn_of_dots(...)
  x <- check_fit(x)
  raise(singularity_findings(x, "observed"))
  x$n_subjects * x$covariance$observed
}
