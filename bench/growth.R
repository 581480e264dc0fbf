# How the verbs grow with the rows of a subject, the subjects, the occasions and the classes. Each
# cell is a verb's processor time over the fit's, on one thread, so a verb that grows faster than
# the fit has ratios that rise. docs/speed.md summarises the output.
source("bench/common.R")
options(latentfim.threads = 1)

#' Lines with a random intercept
#' @param subjects,occasions,classes Numbers.
#' @param rows Number, in each occasion.
#' @return List: the `model`, its `data`, and the `larger` model that it is tested against.
lines_of <- function(subjects = 12, rows = 4, occasions = 1, classes = 1) {
  set.seed(1)
  data <- expand.grid(row = seq_len(rows), occ = seq_len(occasions), id = seq_len(subjects))
  data$x <- stats::runif(nrow(data))
  data$w <- stats::rnorm(subjects)[data$id]
  # Heavy tails make the kinds of standard error disagree, which summary() then tests.
  intercepts <- if (classes > 1) stats::rnorm(subjects) else stats::rt(subjects, 3)
  intercepts <- intercepts + 8 * seq_len(subjects) %% classes
  shifts <- stats::rnorm(subjects * occasions, sd = if (occasions > 1) 0.5 else 0)
  data$y <- intercepts[data$id] + rep(shifts, each = rows) + data$x + stats::rnorm(nrow(data))
  model <- mixed_model(
    y ~ a + b * x,
    c(a = 0, b = 0),
    random = "a",
    nested = if (occasions > 1) list(occ = "a"),
    classes = if (classes > 1) latent_classes(classes, "a")
  )
  list(model = model, data = data, larger = update(model, covariates = list(a = ~w)))
}

#' A plot's data, as ggplot2 computes them
#' @param type String.
#' @param ... Passed to `plot()`.
plotted <- function(type, ...) function(fit, larger) ggplot2::ggplot_build(plot(fit, type, ...))

verbs <- list(
  `print()` = function(fit, larger) print(fit),
  `summary()` = function(fit, larger) print(summary(fit)),
  `confint()` = function(fit, larger) confint(fit),
  `confint(), profile` = function(fit, larger) confint(fit, "b", method = "profile"),
  `anova()` = function(fit, larger) anova(fit, larger),
  `ranef()` = function(fit, larger) ranef(fit),
  `coef(), individual` = function(fit, larger) coef(fit, level = "individual"),
  `predict()` = function(fit, larger) predict(fit, fit$data),
  `predict(), intervals` = function(fit, larger) {
    predict(fit, level = "population", interval = "confidence")
  },
  `residuals()` = function(fit, larger) residuals(fit),
  Pearson = function(fit, larger) residuals(fit, "pearson"),
  CWRES = function(fit, larger) residuals(fit, "cwres"),
  NPDE = function(fit, larger) residuals(fit, "npde", nsim = 300, seed = 1),
  `simulate()` = function(fit, larger) simulate(fit, 10, seed = 1),
  `augment()` = function(fit, larger) augment(fit),
  `tidy()` = function(fit, larger) tidy(fit, effects = "ran_vals"),
  `glance()` = function(fit, larger) glance(fit),
  `dfbetas()` = function(fit, larger) dfbetas(fit),
  `scan_covariates()` = function(fit, larger) scan_covariates(fit, ~w),
  `expected_fim()` = function(fit, larger) {
    expected_fim(fit$model, fit$data[fit$data$id == 1, ], coef(fit), precision = 0.05)
  },
  `plot(), individual` = plotted("individual"),
  `plot(), residuals` = plotted("residuals"),
  `plot(), influence` = plotted("influence"),
  `plot(), covariates` = plotted("covariates", covariates = ~w),
  `plot(), VPC` = plotted("vpc", nsim = 50, seed = 1)
)

#' The processor time of some code
#' @param code Expression.
processor_time <- function(code) sum(system.time(quietly(code))[c("user.self", "sys.self")])

#' Print the ratios as one size grows
#' @param size String: an argument of `lines_of()`.
#' @param values Numbers.
#' @param ... The other arguments of `lines_of()`.
report_growth <- function(size, values, ...) {
  columns <- lapply(values, function(value) {
    case <- do.call(lines_of, c(stats::setNames(list(value), size), ...))
    fit_to <- function(model) fit_mixed(model, case$data, "id", control = saem_control(seed = 1))
    larger <- quietly(fit_to(case$larger))
    seconds <- processor_time(fit <- fit_to(case$model))
    c(
      `the fit, seconds` = seconds,
      vapply(verbs, \(verb) processor_time(verb(fit, larger)), 0) / seconds
    )
  })
  rows <- lapply(names(columns[[1]]), function(verb) {
    c(
      list(verb = verb),
      stats::setNames(lapply(columns, \(column) round(column[[verb]], 2)), values)
    )
  })
  report(paste("By the number of", size), rows)
}

# Loading ggplot2 is no part of a plot's time.
invisible(loadNamespace("ggplot2"))
report_growth("rows", c(1250, 5000, 20000))
report_growth("subjects", c(3000, 12000, 48000))
report_growth("occasions", c(250, 1000, 4000))
report_growth("classes", c(2, 4, 8), subjects = 400)
