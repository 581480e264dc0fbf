# NONMEM's own table items, such as PRED and CWRES, on every record of a fit's data.
#
# `effects` are a list of matrices: the subjects', and then those of each nested level's groups.

# The seed is NONMEM's default.
table_seed <- 11456
table_simulations <- 1000

#' The `effects` at their modes
#' @param state List from `fitted_state()`.
#' @noRd
modal_effects <- function(state) {
  model <- state$fit$model
  modes <- state$subjects$modes
  of_level <- function(blocks, subjects, suffixes) {
    names <- as.character(unlist(blocks))
    of_unit <- function(subject, suffix) modes[[subject]][paste0(names, suffix, recycle0 = TRUE)]
    values <- as.double(unlist(Map(of_unit, subjects, suffixes)))
    values[is.na(values)] <- 0
    matrix(values, length(subjects), length(names), byrow = TRUE, dimnames = list(NULL, names))
  }
  of_groups <- function(blocks, level) {
    of_level(blocks, level$subject, paste0("[", level$label, "]"))
  }
  c(
    list(of_level(subject_blocks(model), seq_along(modes), "")),
    Map(of_groups, nested_blocks(model), state$problem$units$nested)
  )
}

#' A function that gives the items of `diagnostic_names`, and computes only what is asked for
#' @inheritParams modal_effects
#' @return A function of the item's kind, and of whether to weight with Cholesky's factor.
#' @noRd
diagnostic_items <- function(state) {
  modes <- modal_effects(state)
  records <- state$problem$records
  is_normal <- !is.na(normal_scales(state$fit$model))[record_endpoints(state$problem)]
  used <- which(records$observed & records$censoring == 0 & is_normal)
  used <- used[order(records$row[used])]
  on_rows <- function(values, elsewhere = numeric(nrow(state$data))) {
    replace(elsewhere, records$row[used], values)
  }
  linearised <- function(effects, etas = NULL) {
    found <- linearised_records(state, effects, used)
    # NONMEM shows Y on every record, observed or not.
    shown <- nonmem_values(state$fit, "Y", etas, state$individual)$Y
    c(
      found,
      list(shown = on_rows(found$mean, shown), residuals = records$response[used] - found$mean)
    )
  }
  delayedAssign("typical", linearised(lapply(modes, `*`, 0)))
  delayedAssign("modal", linearised(modes, state$individuals$etas))
  delayedAssign("npde", table_npde(state))
  delayedAssign("simulated", simulated_records(state, used))
  weighted <- function(at, is_cholesky, added = 0) {
    at$variance <- at$variance + added
    on_rows(decorrelated(at$residuals + at$shift, at, state$omega, is_cholesky))
  }
  function(kind, is_cholesky) {
    switch(
      kind,
      population = typical$shown,
      population_residual = on_rows(typical$residuals),
      population_scaled = on_rows(typical$residuals / sqrt(typical$variance)),
      population_weighted = weighted(typical, is_cholesky, typical$interaction),
      conditional = on_rows(modal$mean - modal$shift, typical$shown),
      conditional_residual = on_rows(modal$residuals + modal$shift),
      conditional_weighted = weighted(modal, is_cholesky),
      individual = modal$shown,
      individual_residual = on_rows(modal$residuals),
      individual_scaled = on_rows(modal$residuals / sqrt(modal$variance)),
      simulated = on_rows(simulated$mean, typical$shown),
      simulated_residual = on_rows(records$response[used] - simulated$mean),
      npd = on_rows(simulated$score),
      npde = npde,
      objective = state$individuals$objectives[state$individual]
    )
  }
}

#' Some records' predictions, linearised in the effects
#' @inheritParams modal_effects
#' @param effects The `effects` to linearise at.
#' @param used Integer: the records.
#' @return List: each record's `mean` and `variance`, the `shift` of its mean that the effects
#'   cause, and the variance that their `interaction` with its error adds; and by level, each
#'   record's `units` and a matrix of the `slopes` of its mean.
#' @noRd
linearised_records <- function(state, effects, used) {
  problem <- state$problem
  predict_at <- function(effects) {
    classes <- state$subjects$class
    found <- predict_rows(problem, state$fit$theta, effects[[1]], effects[-1], classes = classes)
    table_rows(found[c("mean", "variance")], used)
  }
  # No two units of a level share a record, so one difference moves an effect in all of them.
  slope <- function(name, level) {
    step <- 1e-4 * max(sqrt(state$omega[name, name]), 1e-4)
    moved <- function(by) {
      effects[[level]][, name] <- effects[[level]][, name] + by
      found <- predict_at(effects)
      c(found$mean, sqrt(found$variance))
    }
    (moved(step) - moved(-step)) / (2 * step)
  }
  both <- lapply(seq_along(effects), function(level) {
    names <- as.character(colnames(effects[[level]]))
    values <- as.double(unlist(lapply(names, slope, level)))
    matrix(values, 2 * length(used), length(names), dimnames = list(NULL, names))
  })
  slopes <- lapply(both, utils::head, length(used))
  spreads <- utils::tail(do.call(cbind, unname(both)), length(used))
  omega <- state$omega[colnames(spreads), colnames(spreads), drop = FALSE]
  units <- c(list(problem$records$subject), lapply(problem$units$nested, `[[`, "record"))
  units <- table_rows(units, used)
  shift <- function(slopes, effects, units) rowSums(slopes * effects[units, , drop = FALSE])
  shift <- Reduce(`+`, Map(shift, slopes, effects, units))
  interaction <- unname(rowSums(spreads %*% omega * spreads))
  c(predict_at(effects), list(shift = shift, interaction = interaction), mget(c("units", "slopes")))
}

#' Residuals divided by a square root of each subject's linearised covariance
#' @param residuals Numbers.
#' @param at List from `linearised_records()`.
#' @param omega Matrix: the etas' covariance.
#' @param is_cholesky Flag: the root is Cholesky's factor, and not the symmetric one.
#' @noRd
decorrelated <- function(residuals, at, omega, is_cholesky) {
  for (rows in split(seq_along(residuals), at$units[[1]])) {
    of_level <- function(slopes, units) {
      slopes <- slopes[rows, , drop = FALSE]
      shared <- slopes %*% omega[colnames(slopes), colnames(slopes), drop = FALSE] %*% t(slopes)
      shared * outer(units[rows], units[rows], "==")
    }
    errors <- diag(at$variance[rows], length(rows))
    covariance <- Reduce(`+`, Map(of_level, at$slopes, at$units), errors)
    parts <- if (all(is.finite(covariance))) eigen(covariance, symmetric = TRUE)
    residuals[rows] <- if (is.null(parts) || min(parts$values) <= 1e-14 * max(parts$values)) {
      NA
    } else if (is_cholesky) {
      backsolve(chol(covariance), residuals[rows], transpose = TRUE)
    } else {
      parts$vectors %*% (crossprod(parts$vectors, residuals[rows]) / sqrt(parts$values))
    }
  }
  residuals
}

#' Each row's NPDE, which is 0 where nothing is observed; NULL if the model has none
#' @inheritParams modal_effects
#' @noRd
table_npde <- function(state) {
  errors <- tryCatch(
    stats::residuals(state$fit, type = "npde", nsim = table_simulations, seed = table_seed),
    latentfim_error_no_residual = function(error) NULL
  )
  rows <- state$problem$records$row[observed_records(state$problem)]
  if (!is.null(errors)) replace(numeric(nrow(state$data)), rows, errors)
}

#' Some records' means over simulations, and the normal scores of their ranks among them
#' @inheritParams linearised_records
#' @return List: `mean` and `score`, which are NA if the fit's rows cannot be simulated.
#' @noRd
simulated_records <- function(state, used) {
  draws <- tryCatch(
    stats::simulate(state$fit, nsim = table_simulations, seed = table_seed),
    latentfim_error = function(error) NULL
  )
  records <- state$problem$records
  draws <- draws[match(used, observed_records(state$problem)), ]
  draws <- matrix(as.double(unlist(draws) %||% NA), length(used), table_simulations)
  ranks <- rowSums(draws < records$response[used])
  list(mean = rowMeans(draws), score = stats::qnorm((ranks + 0.5) / (table_simulations + 1)))
}
