# How many classes a fit has, how well they are told apart, and whether the data support them.

#' A mixture's fit with what its last component gains, and the verdict on that
#' @param fit A `latentfim_mixture_fit`.
#' @param with_fewer Number: the log-likelihood with one component fewer; NULL or NA if unknown.
#' @noRd
judge_components <- function(fit, with_fewer) {
  if (!isTRUE(is.finite(with_fewer))) {
    return(fit)
  }
  fewer <- replace(fit$model, "components", fit$model$components - 1)
  added <- length(fit$theta) - length(mixture_parameters(fewer)$term)
  gain <- fit$log_likelihood - with_fewer
  penalty <- added * log(fit$n_observations) / 2
  # A component is free to settle wherever the noise suits it, which about doubles its usual gain.
  # The more rows, the more places there are.
  chance <- max(stats::qchisq(0.99, 2 * added) / 2, 2 / 3 * penalty)
  # One on a handful of rows can gain far more.
  weights <- fit$theta[fit$parameters$kind == "weight"]
  is_tiny <- min(weights, 1 - sum(weights)) * fit$n_observations < 2 * added
  # Without a search, a loss speaks against the start and not against the number of components.
  is_astray <- gain < -negligible_loss && fit$starts[["tried"]] == 1
  is_surplus <- has_too_few_rows(fit) ||
    (!is_astray && gain < penalty && (gain < chance || is_tiny))
  fit$last_component <- list(
    gain = gain,
    penalty = penalty,
    is_surplus = is_surplus,
    is_astray = is_astray
  )
  if (is_surplus && has_matrices(fit$model)) without_errors(fit) else fit
}

#' What a fit's classes are called, in the singular and the plural
#' @inheritParams class_count
#' @noRd
class_nouns <- function(fit) {
  if (is.null(fit$model[["classes"]])) c("component", "components") else c("class", "classes")
}

#' Whether full covariance matrices have so few rows that any split of them would gain much
#' @inheritParams judge_components
#' @noRd
has_too_few_rows <- function(fit) {
  is_matrix <- is.matrix(fit[["y"]]) && !fit$model$shared && !is_diagonal(fit$model)
  is_matrix && fit$n_observations <= length(fit$theta)
}

#' Whether a mixture has more components than its data show
#' @inheritParams class_count
#' @noRd
surplus_finding <- function(fit) {
  last <- fit[["last_component"]]
  if (!isTRUE(last$is_surplus)) {
    return(NULL)
  }
  count <- class_count(fit)
  nouns <- class_nouns(fit)
  finding(
    "too_many_components",
    paste0("Too many ", nouns[[2]], ": "),
    count,
    if (has_too_few_rows(fit)) {
      paste(" have", length(fit$theta), "parameters, for only", counted(fit$n_observations, "row"))
    } else if (last$gain < 0.005) {
      paste(" fit these data no better than", count - 1)
    } else {
      sprintf(
        " gain only %.2f in log-likelihood over %d, as they could by chance",
        last$gain,
        count - 1
      )
    },
    paste(". The standard errors assume that every", nouns[[1]], "is real, so they "),
    if (all(is.na(fit$covariance$observed))) "are NA" else "cannot be trusted",
    ". ",
    if (has_too_few_rows(fit)) {
      simpler_mixtures(fit$model)
    } else {
      paste0("Use fewer ", nouns[[2]], ".")
    },
    terms = names(fit$coefficients)
  )
}

#' Whether a mixture that was not searched for is beaten by one with fewer components
#' @inheritParams class_count
#' @noRd
local_maximum_finding <- function(fit) {
  last <- fit[["last_component"]]
  if (isTRUE(last$is_astray)) {
    finding(
      "local_maximum",
      "These estimates are not at the highest maximum: even with a component fewer, the ",
      sprintf(
        "log-likelihood can be %.2f higher. `update()` searches from many starts.",
        -last$gain
      )
    )
  }
}

#' A sentence if BIC prefers fewer components, though they are not plainly too many
#' @inheritParams class_count
#' @return String or NULL.
#' @noRd
describe_fewer <- function(fit) {
  last <- fit[["last_component"]]
  if (!is.null(last) && !last$is_surplus && !last$is_astray && last$gain < last$penalty) {
    sprintf(
      "BIC is lower by %.1f with one %s fewer. See anova() for a test.",
      2 * (last$penalty - last$gain),
      class_nouns(fit)[[1]]
    )
  }
}

# How far below its maximum a log-likelihood may be and still serve in a test. The stochastic
# approximation alone, unrefined, is allowed ten times as much.
negligible_loss <- 0.05
