# Whether the data support a mixture's number of components, or a model's number of classes. The
# *gain* is the log-likelihood less that with one component fewer. A component is *surplus* if
# chance explains the gain, and a fit is *astray* if the gain is negative after a single start.

#' A mixture's fit with the gain of its last component, and whether that component is surplus
#' @param fit A `latentfim_mixture_fit`.
#' @param with_fewer Number: the log-likelihood with one component fewer; NULL or NA if unknown.
#' @noRd
judge_components <- function(fit, with_fewer) {
  if (!isTRUE(is.finite(with_fewer)) || is_out_of_time(fit)) {
    return(fit)
  }
  fewer <- replace(fit$model, "components", fit$model$components - 1)
  added <- length(fit$theta) - length(mixture_parameters(fewer)$term)
  gain <- fit$log_likelihood - with_fewer
  penalty <- added * log(fit$n_observations) / 2
  # A surplus component can be placed wherever it fits the noise best, which about doubles the
  # degrees of freedom of its gain. More rows offer more such places, hence the share of the
  # penalty.
  chance <- max(stats::qchisq(0.99, 2 * added) / 2, 2 / 3 * penalty)
  # A component with very few rows can gain far more than that by chance.
  weights <- fit$theta[fit$parameters$kind == "weight"]
  is_tiny <- min(weights, 1 - sum(weights)) * fit$n_observations < 2 * added
  # After a single start, a negative gain shows a poor start rather than too many components.
  is_astray <- gain < -negligible_loss && fit$starts[["tried"]] == 1
  is_surplus <- has_too_few_rows(fit) ||
    (!is_astray && gain < penalty && (gain < chance || is_tiny))
  fit$last_component <- list(
    gain = gain,
    penalty = penalty,
    is_surplus = is_surplus,
    is_astray = is_astray
  )
  fit
}

#' What a fit's classes are called, in the singular and the plural
#' @inheritParams class_count
#' @noRd
class_nouns <- function(fit) {
  if (is.null(fit$model[["classes"]])) c("component", "components") else c("class", "classes")
}

#' Whether a mixture with full covariance matrices has no more rows than parameters
#' @inheritParams judge_components
#' @noRd
has_too_few_rows <- function(fit) {
  is_matrix <- is.matrix(fit[["y"]]) && !fit$model$shared && !is_diagonal(fit$model)
  is_matrix && fit$n_observations <= length(fit$theta)
}

#' The finding that a mixture has more components than its data support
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
    "Too many {nouns[[2]]}: ",
    count,
    if (has_too_few_rows(fit)) {
      paste(" have", length(fit$theta), "parameters, for only", counted(fit$n_observations, "row"))
    } else if (last$gain < 0.005) {
      paste(" fit these data no better than", count - 1)
    } else {
      gain <- sprintf("%.2f", last$gain)
      fill_in(" gain only {gain} in log-likelihood over {count - 1}, as they could by chance")
    },
    ". The standard errors assume that every {nouns[[1]]} is real, and hold only if that is so. ",
    if (has_too_few_rows(fit)) {
      simpler_mixtures(fit$model)
    } else {
      fill_in("Use fewer {nouns[[2]]}, or test with `anova(test = \"bootstrap\")`.")
    },
    terms = names(fit$coefficients)
  )
}

#' The finding that a mixture from a single start fits worse than one with fewer components
#' @inheritParams class_count
#' @noRd
local_maximum_finding <- function(fit) {
  last <- fit[["last_component"]]
  if (isTRUE(last$is_astray)) {
    finding(
      "local_maximum",
      "These estimates are not at the highest maximum: even with a component fewer, the ",
      sprintf("log-likelihood can be %.2f higher. ", -last$gain),
      "`update()` searches from many starts."
    )
  }
}

#' A sentence if BIC prefers fewer components, though no component is surplus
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
