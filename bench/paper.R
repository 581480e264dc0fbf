# Reruns the studies of Delattre and Kuhn's paper at their full size, through the public interface,
# and stores what vignette("paper") shows.
source("bench/common.R")
future::plan(future::multisession, workers = 2)
started <- Sys.time()

#' A study with its own seed, whose warnings are in its `status`
#' @param ... Passed to `fim_study()`.
#' @param seed Number.
#' @param settings List: further arguments of `saem_control()`.
study <- function(..., seed, settings = list()) {
  suppressWarnings(fim_study(..., control = do.call(saem_control, c(list(seed = seed), settings))))
}

#' A study's counts of replicates by status, as text
#' @param study A `latentfim_study`.
statuses <- function(study) toString(paste(table(study$status), names(table(study$status))))

# 1. Bias and deviation at the true values.
sizes <- c(20, 100, 500)
at_truth <- list(
  linear = lapply(sizes, function(n) {
    study(
      mixed_model(y ~ beta, c(beta = 3)),
      data.frame(id = rep(seq_len(n), each = 12)),
      "id",
      c(beta = 3, omega2.beta = 2, sigma2 = 5),
      replicates = 500,
      estimate = FALSE,
      seed = n
    )
  }),
  poisson = lapply(sizes, function(n) {
    study(
      mixture_model("poisson", 3),
      theta = c(lambda1 = 2, lambda2 = 5, lambda3 = 9, alpha1 = 0.3, alpha2 = 0.5),
      n = n,
      replicates = 500,
      estimate = FALSE,
      seed = 1000 + n
    )
  })
)
by_model <- function(each) do.call(rbind, unname(Map(each, names(at_truth), at_truth)))
results <- list(
  tables = by_model(function(model, studies) {
    do.call(
      rbind,
      lapply(studies, function(one) cbind(model, subjects = one$n_subjects, as.data.frame(one)))
    )
  }),
  deviations = by_model(function(model, studies) {
    largest <- studies[[3]]
    entries <- expand.grid(
      term = utils::tail(names(largest$theta), 3),
      estimator = c("score", "observed"),
      stringsAsFactors = FALSE
    )
    do.call(
      rbind,
      Map(
        function(term, estimator) {
          deviation <- sqrt(500) *
            (largest$matrices[[estimator]][, term, term] - largest$expected$FIM[term, term])
          data.frame(model, term, estimator, deviation = signif(deviation, 4))
        },
        entries$term,
        entries$estimator,
        USE.NAMES = FALSE
      )
    )
  })
)

# 2. The by-product over the iterations of 500 runs on one data set.
model <- pk_model()
data <- pk_data(100)
exact <- fit_mixed(model, data, "id", control = saem_control(seed = 1))
kept <- 1000 + unique(round(exp(seq(log(10), log(2000), length.out = 40))))
errors_of_run <- function(seed) {
  step <- function(k) if (k <= 1000) 0.95 else (k - 1000)^-0.6
  fit <- fit_mixed(
    model,
    data,
    "id",
    control = saem_control(c(1000, 2000), step, refine = FALSE, seed = seed, threads = 1)
  )
  lapply(c(score = "score", observed = "observed"), function(type) {
    list(
      diagonal = sweep(fit$saem$trace[[type]][kept, ], 2, diag(fim(exact, type)), "/") - 1,
      worst = max(abs(std_errors(fit, type)$std.error / std_errors(exact, type)$std.error - 1))
    )
  })
}
halves <- lapply(list(1:250, 251:500), function(seeds) {
  future::future(lapply(seeds, errors_of_run), seed = NULL)
})
runs <- unlist(future::value(halves), recursive = FALSE)
results$iterations <- do.call(
  rbind,
  lapply(c("score", "observed"), function(estimator) {
    errors <- simplify2array(lapply(runs, function(run) run[[estimator]]$diagonal))
    data.frame(
      estimator,
      iteration = kept,
      term = rep(names(pk_truth), each = length(kept)),
      bias = c(apply(errors, 1:2, mean)),
      bias.error = c(apply(errors, 1:2, stats::sd)) / sqrt(length(runs)),
      rmsd = sqrt(c(apply(errors^2, 1:2, mean)))
    )
  })
)
results$worst_errors <- sapply(c("score", "observed"), function(estimator) {
  stats::quantile(vapply(runs, function(run) run[[estimator]]$worst, 0), c(0.5, 0.9, 1))
})

# 3. Coverage with V fixed.
random <- c("ka", "Cl")
schedules <- list(
  paper = list(iterations = c(0, 3000), step = function(k) k^-0.501, refine = FALSE),
  defaults = list()
)
results$fixed_v <- do.call(
  rbind,
  unname(Map(
    function(schedule, settings) {
      one <- study(
        pk_model(random = random),
        pk_design(100),
        "id",
        pk_theta(random),
        replicates = 500,
        seed = 3,
        settings = settings
      )
      cbind(schedule, as.data.frame(one), status = statuses(one))
    },
    names(schedules),
    schedules
  ))
)

# 4. The Gaussian mixture.
one <- study(
  mixture_model("gaussian", 2, fixed = c(sigma2.1 = 1, sigma2.2 = 1)),
  theta = c(mu1 = 0, mu2 = 3, alpha1 = 2 / 3),
  n = 750,
  replicates = 10000,
  seed = 4
)
results$mixture <- list(
  information = one$information,
  coverage = one$coverage,
  status = statuses(one)
)

# 5. Few subjects.
results$sizes <- do.call(
  rbind,
  lapply(c(12, 25, 50, 100), function(n) {
    one <- study(pk_model(), pk_design(n), "id", pk_truth, replicates = 1000, seed = 2000 + n)
    width <- function(estimator) {
      apply(one$std_errors[[estimator]], 2, stats::median, na.rm = TRUE) /
        apply(one$estimates, 2, stats::sd, na.rm = TRUE)
    }
    cbind(
      subjects = n,
      as.data.frame(one),
      relative_se = c(width("score"), width("observed")),
      status = statuses(one)
    )
  })
)

results$minutes <- as.double(Sys.time() - started, units = "mins")
saveRDS(results, "vignettes/paper-results.rds", compress = "xz")
cat("Done in", round(results$minutes, 1), "minutes.\n")
