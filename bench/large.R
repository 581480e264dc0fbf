# Times models with five to ten random effects, in units of nlme's fit of the paper's PK study in
# the same rounds. docs/speed.md holds the output and explains the columns.
source("bench/common.R")
source("bench/contenders.R")
source("bench/large-models.R")

#' A row of the table of fits
#' @param name String.
#' @param case List: `model` and `data`.
fit_row <- function(name, case) {
  result <- in_units(function(round) fit_mixed(case$model, case$data, "id"))
  tables <- lapply(result$values, function(fit) quietly(std_errors(fit, "observed")))
  errors <- sapply(tables, `[[`, "std.error")
  reported <- sqrt(rowMeans(sapply(tables, `[[`, "numerical.error")^2)) / rowMeans(errors)
  actual <- apply(errors, 1, stats::sd) / rowMeans(errors)
  list(
    model = name,
    subjects = result$values[[1]]$n_subjects,
    effects = ncol(result$values[[1]]$effects),
    seconds = result$seconds,
    units = result$units,
    `reported error (%)` = round(100 * max(reported, na.rm = TRUE), 2),
    `over seeds (%)` = round(100 * max(actual, na.rm = TRUE), 2)
  )
}
report("Five to ten random effects", Map(fit_row, names(large_models), large_models))

#' saemix on the oral model with two compartments, from our start
#' @param case List: `model` and `data`.
saemix_on_two <- function(case) {
  curve <- function(psi, id, xidep) {
    ka <- psi[id, 1]
    back <- psi[id, 4] / psi[id, 5]
    elimination <- psi[id, 3] / psi[id, 2]
    total <- elimination + psi[id, 4] / psi[id, 2] + back
    fast <- (total + sqrt(total^2 - 4 * elimination * back)) / 2
    slow <- total - fast
    term <- function(a, b, c) (back - a) / ((b - a) * (c - a)) * exp(-a * xidep[, 1])
    100 * ka / psi[id, 2] * (term(ka, fast, slow) + term(fast, ka, slow) + term(slow, ka, fast))
  }
  function(round) {
    model <- saemix::saemixModel(
      curve,
      t(case$model$start),
      transform.par = rep(1, 5),
      error.model = "proportional"
    )
    table <- saemix::saemixData(
      case$data[case$data$AMT == 0, ],
      name.group = "id",
      name.predictors = "TIME",
      name.response = "y"
    )
    run_saemix(model, table, round)
  }
}

two <- large_models[[1]]
warfarin <- c(ka = 1, V = 8, Cl = 0.15, omega2.ka = 0.6, omega2.V = 0.02, omega2.Cl = 0.07)
work <- list(
  `oral, two compartments: saemix` = if (has("saemix")) saemix_on_two(two),
  `expected information of a warfarin design` = function(round) {
    design <- data.frame(dose = 70, time = c(0.5, 1, 2, 6, 24, 36, 72, 120))
    expected_fim(pk_model(error = "proportional"), design, c(warfarin, sigma2.prop = 0.01), 32)
  },
  `the same design, as dosing records` = function(round) {
    model <- mixed_model(y ~ pk_conc(V, Cl, ka), pk_start, "log", error = "proportional")
    design <- dosed(c(0.5, 1, 2, 6, 24, 36, 72, 120))
    expected_fim(model, design, c(warfarin, sigma2.prop = 0.01), 32)
  }
)
results <- lapply(Filter(length, work), in_units, rounds = 3)
report(
  "Beside them",
  Map(function(name, own) c(work = name, own[c("seconds", "units")]), names(results), results)
)

#' A row of the table of updates
#' @param name String.
#' @param case List: `model` and `data`.
#' @param covariates Named list of formulas: those to add.
update_row <- function(name, case, covariates) {
  fits <- lapply(0:5, function(seed) {
    quietly(fit_mixed(case$model, case$data, "id", control = saem_control(seed = seed)))
  })
  larger <- update(case$model, add_covariates = covariates)
  result <- race(
    list(
      update = function(round) {
        update(fits[[round + 1]], add_covariates = covariates, control = saem_control())
      },
      fresh = function(round) fit_mixed(larger, case$data, "id")
    ),
    rounds = 5
  )
  list(
    added = name,
    `gain in log-likelihood` = c(logLik(result$update$values[[1]]) - logLik(fits[[2]])),
    `update (s)` = result$update$seconds,
    `fresh fit (s)` = result$fresh$seconds,
    `times faster` = result$fresh$seconds / result$update$seconds
  )
}

two$data$odd <- two$data$id %% 2
heavy <- large_models[[3]]
heavy$model <- update(heavy$model, covariates = list(V = ~ log(wt / 70)))
infused <- large_models[[5]]
patients <- nlme::Remifentanil[match(infused$data$id, nlme::Remifentanil$ID), ]
infused$data[c("age", "sex")] <- list(patients$Age - 40, patients$Sex)
report(
  "Updates",
  list(
    update_row("oral, two compartments: a covariate without an effect", two, list(Cl = ~odd)),
    update_row("the same with combined error: weight on Cl", heavy, list(Cl = ~ log(wt / 70))),
    update_row("remifentanil: sex on V", infused, list(V = ~sex)),
    update_row("remifentanil: age on Cl", infused, list(Cl = ~age)),
    update_row("remifentanil: age on Q, V2 and V3", infused, list(Q = ~age, V2 = ~age, V3 = ~age))
  )
)
