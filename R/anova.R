#' Likelihood-ratio tests
#'
#' Compares fits to the same data, each with the next smaller one. The models must be nested, which
#' cannot be checked in general.
#'
#' A variance of zero lies on the boundary of its range, so the chi-squared p-value for it is too
#' large (twice, for one independent variance), and the table says so. For the number of a
#' mixture's components no chi-squared distribution holds, and there is no p-value.
#'
#' @param object,... Two or more fits.
#' @return A data frame of class `anova`.
#' @examples
#' model <- mixed_model(distance ~ a + b * age, start = c(a = 17, b = 0.6), random = "a")
#' small <- fit_mixed(model, nlme::Orthodont, group = "Subject")
#' large <- update(small, random = c("a", "b"))
#' anova(small, large)
#' @export
anova.latentfim_fit <- function(object, ...) {
  fits <- lapply(list(object, ...), check_fit)
  if (length(fits) < 2) {
    abort("argument", "`anova()` needs two or more fits to compare.")
  }
  labels <- as.list(substitute(list(object, ...)))[-1]
  names(fits) <- make.unique(ifelse(
    vapply(labels, is.symbol, NA),
    vapply(labels, code_text, ""),
    paste("fit", seq_along(fits))
  ))
  responses <- lapply(fits, fitted_responses)
  if (!all(vapply(responses, function(own) isTRUE(all.equal(own, responses[[1]])), NA))) {
    abort(
      "data",
      "These fits are not to the same responses, so their likelihoods cannot be compared."
    )
  }
  raise(lapply(fits, convergence_finding))
  fits <- fits[order(lengths(lapply(fits, coef)))]
  table <- do.call(rbind, lapply(fits, glance))
  npar <- lengths(lapply(fits, coef))
  table <- data.frame(
    npar,
    table[c("AIC", "BIC", "logLik", "deviance")],
    Chisq = c(NA, 2 * diff(table$logLik)),
    Df = c(NA, diff(npar))
  )
  notes <- Map(test_caveat, utils::head(fits, -1), fits[-1], names(fits)[-1])
  is_tested <- table$Df > 0 &
    c(NA, diff(vapply(fits, function(fit) fit$model$components %||% 0, 0)) == 0)
  table[["Pr(>Chisq)"]] <- ifelse(
    is_tested,
    stats::pchisq(pmax(table$Chisq, 0), table$Df, lower.tail = FALSE),
    NA_real_
  )
  structure(
    table,
    heading = c("Likelihood-ratio tests", unlist(lapply(unlist(notes), wrapped)), ""),
    class = c("anova", "data.frame")
  )
}

#' The number, sum and sum of squares of the responses that a fit used
#' @param fit A `latentfim_fit`.
#' @noRd
fitted_responses <- function(fit) UseMethod("fitted_responses")

#' @export
fitted_responses.latentfim_mixture_fit <- function(fit) {
  c(fit$n_observations, sum(fit$y * (fit$weights %||% 1)), sum(fit$y^2 * (fit$weights %||% 1)))
}

#' @export
fitted_responses.latentfim_mixed_fit <- function(fit) {
  records <- problem_of(fit)$records
  y <- records$response[records$observed]
  c(length(y), sum(y), sum(y^2))
}

#' Why a test's chi-squared distribution does not hold, or NULL
#' @param small,large Two `latentfim_fit`.
#' @param label String: the larger's name.
#' @noRd
test_caveat <- function(small, large, label) {
  if (!identical(small$model$components, large$model$components)) {
    return(paste0(
      label,
      ": no chi-squared distribution holds for the number of components. Compare BIC."
    ))
  }
  variances <- names(coef(large))[
    large$parameters$kind[large$parameters$free] %in% c("variance", "residual")
  ]
  tested <- setdiff(variances, names(which(small$theta != 0 | small$parameters$free)))
  if (length(tested)) {
    paste0(
      label,
      ": ",
      ticked(tested),
      " is tested on the boundary of its range, so the p-value is too large."
    )
  }
}
