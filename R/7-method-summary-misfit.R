# Whether the kinds of standard error disagree by chance, or because the model misfits.

# The test simulates at least `misfit_subjects` subjects, and resamples `misfit_studies` studies.
misfit_subjects <- 600
misfit_studies <- 399

#' The p-value of an information-matrix test (after White 1982), or NA if the model cannot be
#' simulated
#'
#' The statistic is the largest log ratio of a sandwich to an observed variance, in standard
#' deviations of its simulated distribution. Each study takes one simulated copy of every subject.
#' The seeds are fixed, so that a summary does not use R's random numbers.
#' @inheritParams sandwich_degrees
#' @noRd
misfit_p_value <- function(fit) {
  count <- fit$n_subjects
  known <- which(!is.na(diag(fit$covariance$observed)))
  copies <- max(ceiling(misfit_subjects / count), 2)
  scores <- tryCatch(
    simulated_subjects(fit_optimum(fit, saem_control()), copies, 0)(fit$theta)$scores,
    latentfim_error = function(error) NULL
  )
  if (is.null(scores) || !length(known)) {
    return(NA)
  }
  steps <- scores[, known, drop = FALSE] %*% fit$covariance$observed[known, known]
  ratios <- call_core(
    "spread_ratios",
    list(columns = matrix_columns(steps), subjects = as.double(count), studies = misfit_studies)
  )$ratios
  seen <- log(diag(fit$covariance$sandwich) / diag(fit$covariance$observed))[known]
  distances <- abs(t(rbind(seen, ratios)) - colMeans(ratios)) / apply(ratios, 2, stats::sd)
  worst <- apply(distances, 2, max)
  mean(worst >= worst[[1]])
}

#' The summary's one piece of advice, where the kinds of standard error disagree
#' @inheritParams sandwich_degrees
#' @return A warning or NULL.
#' @noRd
advice_finding <- function(fit) {
  ratios <- lapply(fit$covariance[c("score", "sandwich")], function(covariance) {
    diag(covariance) / diag(fit$covariance$observed)
  })
  factors <- exp(do.call(pmax, c(lapply(lapply(ratios, log), abs), na.rm = TRUE)) / 2)
  terms <- names(which(factors > 1.5))
  chance <- if (length(terms) && fit$n_subjects > 2) misfit_p_value(fit) else NA
  if (is.na(chance)) {
    return(disagreement_finding(fit))
  }
  size <- paste0("(", fit$n_subjects, " for ", length(factors), " parameters)")
  finding(
    "disagreement",
    "The kinds of standard error differ by up to {signif(max(factors, na.rm = TRUE), 2)} times ",
    "({ticked(terms)}). ",
    if (chance <= 0.01) {
      fill_in(
        "That is more than simulations from the model give (p = {signif(chance, 1)}), ",
        "so it is misspecified. Look at its residuals, and use `type = \"corrected\"`: ",
        "the sandwich, corrected for few subjects."
      )
    } else {
      fill_in(
        "With so few subjects {size} simulations from the model differ as much (p = ",
        "{signif(chance, 1)}). Use `type = \"observed\"`, and for intervals ",
        "`method = \"calibrated\"`."
      )
    },
    terms = terms
  )
}
