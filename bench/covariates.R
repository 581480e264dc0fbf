# Times the selection of covariates beside refitting every candidate, and measures the level of the
# scan and of the summary's test of misfit. docs/ holds the output.
source("bench/common.R")
future::plan(future::multicore)

#' A design with three numeric covariates and three factors
#' @param subjects Number.
with_candidates <- function(subjects) {
  own <- data.frame(
    wt = stats::rnorm(subjects),
    age = stats::runif(subjects, -1, 1),
    creatinine = stats::rexp(subjects),
    sex = sample(c("F", "M"), subjects, TRUE),
    smoker = stats::runif(subjects) < 0.3,
    site = sample(letters[1:3], subjects, TRUE)
  )
  design <- pk_design(subjects)
  cbind(design, own[design$id, ], row.names = NULL)
}
candidates <- ~ wt + age + creatinine + sex + smoker + site

set.seed(1)
true <- pk_model(covariates = list(V = ~wt, Cl = ~ wt + sex))
rows <- simulated(
  true,
  with_candidates(100),
  c(pk_truth, V.wt = 0.4, Cl.wt = 0.3, Cl.sexM = 0.6),
  "conc"
)
base <- fit_mixed(pk_model(), rows, "id")

#' Forward selection that fits every candidate at every step
#' @param fit A fit.
refit_all <- function(fit) {
  open <- expand.grid(names(pk_start), all.vars(candidates), stringsAsFactors = FALSE)
  repeat {
    fits <- Map(open[[1]], open[[2]], f = function(parameter, covariate) {
      update(fit, add_covariates = stats::setNames(list(stats::reformulate(covariate)), parameter))
    })
    chance <- function(own) {
      added <- length(coef(own)) - length(coef(fit))
      stats::pchisq(2 * c(logLik(own) - logLik(fit)), added, lower.tail = FALSE)
    }
    chances <- vapply(fits, chance, 0)
    if (min(chances) >= 0.01) {
      return(fit)
    }
    fit <- fits[[which.min(chances)]]
    open <- open[-which.min(chances), ]
  }
}
results <- race(
  list(
    `select_covariates()` = function(round) select_covariates(base, candidates, forward = 0.01),
    `refitting every candidate` = function(round) refit_all(base)
  ),
  3
)
chosen <- function(own) {
  toString(sort(grep("^(ka|V|Cl)[.]", names(coef(own$values[[1]])), value = TRUE)))
}
row <- function(name, own) list(method = name, seconds = own$seconds, chosen = chosen(own))
report("18 candidates, 100 subjects", Map(row, names(results), results))

#' Results for many simulated studies, on both cores
#' @param count Number.
#' @param work Function of the seed.
over_studies <- function(count, work) {
  options(latentfim.threads = 1)
  parallel::mclapply(seq_len(count), function(seed) {
    set.seed(seed)
    quietly(work(seed))
  })
}

scans <- over_studies(300, function(seed) {
  rows <- simulated(pk_model(), with_candidates(50), pk_truth, "conc", seed)
  scan_covariates(fit_mixed(pk_model(), rows, "id"), candidates)$p.value
})
rate <- function(level) list(level = level, rejected = mean(unlist(scans) < level))
report("The scan on 50 subjects: 18 idle candidates in 300 studies", lapply(c(0.05, 0.01), rate))

#' How often the summary calls the PK model misspecified
#' @param subjects Number.
#' @param error String: the true residual error. The model fitted has constant error.
advice_row <- function(subjects, error) {
  truth <- if (error == "constant") pk_truth else c(pk_truth[-7], sigma2.prop = 0.04)
  verdicts <- over_studies(100, function(seed) {
    rows <- pk_data(subjects, pk_model(error = error), truth, seed = seed)
    any(grepl("misspecified", summary(fit_mixed(pk_model(), rows, "id"))$notes))
  })
  list(subjects = subjects, `true error` = error, `called misspecified` = mean(unlist(verdicts)))
}
report(
  "The summary's advice, in 100 studies",
  Map(advice_row, c(12, 12, 50, 50), c("constant", "proportional"))
)
