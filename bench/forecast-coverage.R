# Measures how often forecast()'s 90% intervals cover a later trough, with none, one and two levels.
# Beside them is the normal approximation to the effects at their mode, which is carried to the
# trough by draws, and by the delta method. docs/validation.md holds the output.
source("bench/common.R")
source("bench/forecast-drugs.R")
count <- 4000

#' The ends of the normal approximation's intervals, a row per patient
#' @param drug An element of `drugs`.
#' @param modes Matrix: each patient's effects.
#' @param levels Number.
#' @return List of matrices: by `draws`, and by the `delta` method.
normal_ends <- function(drug, modes, levels) {
  size <- ncol(modes)
  slopes_at <- function(time) {
    steps <- 1e-5 * diag(size)
    moved <- function(step) curve_at(drug, sweep(modes, 2, step, "+"), time)
    (apply(steps, 1, moved) - apply(-steps, 1, moved)) / 2e-5
  }
  # The curvature is the Gauss-Newton one of first-order conditional methods.
  scaled <- lapply(drug$levels[seq_len(levels)], function(time) {
    slopes_at(time) / error_spread(drug, curve_at(drug, modes, time))
  })
  centres <- curve_at(drug, modes, drug$wanted)
  slopes <- slopes_at(drug$wanted)
  ends <- vapply(seq_len(nrow(modes)), FUN.VALUE = numeric(4), function(k) {
    parts <- lapply(scaled, function(of_level) tcrossprod(of_level[k, ]))
    root <- chol(solve(Reduce(`+`, parts, diag(effect_spreads(drug)^-2))))
    draws <- sweep(matrix(stats::rnorm(400 * size), ncol = size) %*% root, 2, modes[k, ], "+")
    c(
      stats::quantile(curve_at(drug, draws, drug$wanted), c(0.05, 0.95), type = 6),
      stats::qnorm(c(0.05, 0.95), centres[[k]], sqrt(sum((root %*% slopes[k, ])^2)))
    )
  })
  list(draws = t(ends[1:2, ]), delta = t(ends[3:4, ]))
}

#' The percentage of values within their intervals, with those below and above
#' @param values Numbers.
#' @param ends Matrix or data frame of two columns.
covered <- function(values, ends) {
  misses <- 100 * c(mean(values < ends[, 1]), mean(values > ends[, 2]))
  sprintf("%.1f (%.1f, %.1f)", 100 - sum(misses), misses[[1]], misses[[2]])
}

#' A row of the table
#' @param name String: one of the `drugs`.
#' @inheritParams normal_ends
coverage_row <- function(name, levels) {
  drug <- drugs[[name]]
  patients <- draw_patients(drug, count)
  fit <- quietly(fit_individual(drug$model, records_of(drug, patients, levels), "ID", drug$theta))
  found <- forecast(fit, plan_of(drug, count))
  normal <- normal_ends(drug, as.matrix(ranef(fit, type = "mode")), levels)
  true <- patients$true[, 3]
  list(
    drug = name,
    levels = levels,
    `true curve` = covered(true, found[c(".lower", ".upper")]),
    measurement = covered(patients$measured[, 3], found[c(".pred_lower", ".pred_upper")]),
    `normal, by draws` = covered(true, normal$draws),
    `normal, by the delta method` = covered(true, normal$delta),
    `called implausible` = sum(summary(fit)$subjects$p.value < 1e-3, na.rm = TRUE)
  )
}

set.seed(1)
report(
  sprintf("Coverage in %% (with misses below and above), for %d patients in each row", count),
  Map(coverage_row, rep(names(drugs), each = 3), 0:2)
)
