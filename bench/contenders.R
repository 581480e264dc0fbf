# latentfim and its peers, as functions of the round of a race.
library(nlme, include.only = "nlme.formula")
has <- function(package) requireNamespace(package, quietly = TRUE)

# Each contender gives `estimate` and `error` (the observed kind) for the parameters that it
# reports.

#' latentfim as a contender
#' @param make_model Function that gives the model.
#' @param data Data frame.
#' @param ... Passed to `saem_control()`.
ours <- function(make_model, data, ...) {
  function(round) {
    table <- std_errors(
      fit_mixed(make_model(), data, "id", control = saem_control(...)),
      "observed"
    )
    list(
      estimate = stats::setNames(table$estimate, table$term),
      error = stats::setNames(table$std.error, table$term)
    )
  }
}

#' nlme on the PK model
#' @inheritParams ours
#' @param random Character.
with_nlme <- function(data, random) {
  logs <- lapply(stats::setNames(nm = names(pk_start)), function(name) call("exp", as.name(name)))
  formula <- stats::as.formula(do.call(substitute, list(oral, logs)))
  pattern <- stats::as.formula(paste(paste(random, collapse = " + "), "~ 1"))
  function(round) {
    fit <- nlme::nlme(formula, data, ka + V + Cl ~ 1, nlme::pdDiag(pattern), ~id, log(pk_start))
    values <- exp(nlme::fixef(fit))
    variances <- diag(nlme::pdMatrix(fit$modelStruct$reStruct[[1]])) * fit$sigma^2
    list(
      estimate = c(
        values,
        stats::setNames(variances, paste0("omega2.", random)),
        sigma2 = fit$sigma^2
      ),
      error = values * sqrt(diag(stats::vcov(fit)))
    )
  }
}

#' saemix on the PK model
#' @inheritParams with_nlme
with_saemix <- function(data, random) {
  curve <- function(psi, id, xidep) {
    ka <- psi[id, 1]
    rate <- psi[id, 3] / psi[id, 2]
    xidep[, 1] * ka / (psi[id, 2] * (ka - rate)) * (exp(-rate * xidep[, 2]) - exp(-ka * xidep[, 2]))
  }
  is_random <- names(pk_start) %in% random
  function(round) {
    model <- saemix::saemixModel(
      curve,
      t(pk_start),
      transform.par = rep(1, 3),
      covariance.model = diag(as.double(is_random))
    )
    table <- saemix::saemixData(
      data,
      name.group = "id",
      name.predictors = c("dose", "time"),
      name.response = "conc"
    )
    results <- run_saemix(model, table, round)@results
    terms <- names(pk_theta(random))
    deviation <- results@respar[[1]]
    list(
      estimate = stats::setNames(
        c(results@fixed.effects, diag(results@omega)[is_random], deviation^2),
        terms
      ),
      error = stats::setNames(
        c(results@se.fixed, results@se.omega[is_random], 2 * deviation * results@se.respar[[1]]),
        terms
      )
    )
  }
}

#' lme4 as a contender
#' @param fit Function that gives its fit.
#' @param fixed,variances Character: our names for its fixed effects and its first variances.
with_lme4 <- function(fit, fixed, variances) {
  function(round) {
    fit <- fit()
    list(
      estimate = stats::setNames(
        c(lme4::fixef(fit), diag(lme4::VarCorr(fit)[[1]])),
        c(fixed, variances)
      ),
      error = stats::setNames(sqrt(diag(as.matrix(stats::vcov(fit)))), fixed)
    )
  }
}

#' Race one piece of work against the unit: nlme's fit of the paper's PK study
#' @param work Function of the round's number.
#' @param rounds Number.
#' @return List: `seconds`, `units`, and the `values` of each round.
in_units <- function(work, rounds = 5) {
  results <- race(list(work = work, unit = with_nlme(pk_data(100), names(pk_start))), rounds)
  c(results$work, units = results$work$seconds / results$unit$seconds)
}
