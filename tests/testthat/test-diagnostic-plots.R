model <- mixed_model(
  y ~ pk_conc(V = V, Cl = Cl),
  c(V = 10, Cl = 1),
  "log",
  error = "exponential",
  censored = "cens"
)
theta <- c(V = 10, Cl = 1, omega2.V = 0.05, omega2.Cl = 0.05, sigma2 = 0.01)
design <- repeated(dosed(c(1, 6, 12, 13, 36), II = 12, ADDL = 1), 30)
design <- transform(
  design,
  AMT = AMT * 10^(id %% 2),
  wt = 50 + id,
  sex = c("f", "m")[1 + id %/% 16]
)
study <- transform(simulated(model, design, theta), cens = as.integer(y < 1.5), y = pmax(y, 1.5))
fit <- fit_at(model, study, theta)
seen <- study[study$AMT == 0, ]
check <- function(...) plot(fit, "vpc", nsim = 20, seed = 1, ...)
medians <- function(plot) plot$data[plot$data$statistic == "50%", ]

test_that("a check is corrected, stratified and binned as asked", {
  typical <- predict(fit, level = "population")
  corrected <- seen$y * ave(typical, seen$TIME, FUN = median) / typical
  expect_equal(
    medians(check(correct = TRUE))$value,
    as.vector(tapply(corrected, seen$TIME, median))
  )
  by_dose <- medians(check(strata = ~AMT))
  expect_equal(by_dose$value, as.vector(tapply(seen$y, list(seen$TIME, seen$id %% 2), median)))
  expect_identical(unique(by_dose$stratum), c("AMT 100", "AMT 1000"))
  thirds <- unique(medians(check(strata = "wt"))$stratum)
  expect_identical(thirds, c("wt 51 to 60", "wt 61 to 70", "wt 71 to 80"))
  early <- seen[seen$TIME <= 13, ]
  expect_equal(
    medians(check(bins = c(0, 12, 13)))$value,
    as.vector(tapply(early$y, early$TIME >= 12, median))
  )
  expect_identical(nrow(medians(check(bins = 2))), 2L)
  expect_equal(medians(check(after_dose = TRUE))$x, c(1, 6, 12, 24))
  expect_drawn(check(correct = TRUE, strata = "sex", log = "xy", after_dose = TRUE, bins = 1))
})

test_that("the censored fraction is checked", {
  wanted <- as.vector(tapply(seen$cens, seen$TIME, mean))
  expect_gt(max(wanted), 0)
  bands <- check()$data
  expect_equal(bands$value[bands$statistic == "fraction"], wanted)
  expect_equal(plot(fit, "censored", nsim = 20)$data$value, wanted)
})

test_that("bad requests are refused", {
  expect_refusal(check(strata = "id2"), "unknown_name", "strata")
  expect_refusal(check(strata = ~ log(wt)), "argument", "strata")
  expect_refusal(check(bins = 0), "argument", "bins")
  expect_refusal(check(bins = c(100, 200)), "argument", "bins")
  expect_refusal(check(log = TRUE), "argument", "log")
  expect_refusal(check(along = "wt", after_dose = TRUE), "argument", "not both")
  expect_warning(plot(fit, "cwres", bins = 3), class = "latentfim_warning_ignored_argument")
})

test_that("residuals and random effects are plotted", {
  drawn <- plot(fit, "npde", nsim = 100, seed = 1)
  wanted <- residuals(fit, "npde", nsim = 100, seed = 1)
  expect_equal(drawn$data$response, rep(unname(wanted), 3))
  expect_drawn(plot(fit, "cwres", after_dose = TRUE))
  drawn <- plot(fit, "covariates")
  expect_identical(levels(drawn$data$covariate), c("wt", "sex"))
  expect_equal(drawn$data$value, rep(unlist(ranef(fit), use.names = FALSE), 2))
  expect_drawn(drawn)
})

test_that("curves follow changing covariates, and doses weeks apart get a panel each", {
  model <- bolus_model(transform = "log", covariates = list(Cl = ~z))
  data <- data.frame(id = 1, TIME = c(0, 4, 8, 500, 504, 508), AMT = c(100, 0, 0), y = c(NA, 6, 3))
  data$z <- c(0, 0, log(2), 0, 0, 0)
  fit <- fit_at(model, data, c(V = 10, Cl = 1, Cl.z = 1, sigma2 = 1))
  curves <- plot(fit, "individual")$data
  expect_identical(levels(curves$panel), c("1 (1 of 2)", "1 (2 of 2)"))
  expect_gt(nrow(curves), 800)
  elapsed <- ifelse(curves$x < 500, curves$x + pmax(curves$x - 4, 0), curves$x - 500)
  expect_equal(curves$prediction, bolus_curve(100, elapsed))
})

test_that("periods that differ in a column get a curve each", {
  data <- transform(pk_data(2), period = 1)
  data <- rbind(data, transform(data, dose = 640, conc = 2 * conc, period = 2))
  curves <- plot(fit_at(pk_model(), data, pk_truth), "individual", along = "time")$data
  expect_identical(as.vector(table(curves$line)), rep(200L, 8))
})

test_that("a hazard's curve adds up its changing rate", {
  model <- mixed_model(y ~ hazard(h * exp(z)), c(h = 0.1), random = NULL)
  data <- data.frame(id = 1, TIME = c(2, 5), z = c(0, log(3)), y = 0:1)
  curves <- plot(fit_at(model, data, c(h = 0.1)), "individual")$data
  expect_equal(curves$prediction, 0.1 * curves$x + 0.2 * pmax(curves$x - 2, 0))
})

test_that("the correction adds on a logged response, and does not magnify noise about zero", {
  rows <- data.frame(id = rep(1:12, each = 2), t = 1:2, dose = rep(c(10, 100, 1000), each = 2))
  rows$y <- rows$dose * exp(-rows$t / 2 + sin(1:24) / 5)
  corrected <- function(formula, data = rows, correct = TRUE, sigma2 = 0.01, ...) {
    fit <- fit_at(
      mixed_model(formula, c(k = 1), random = NULL, ...),
      data,
      c(k = 0.5, sigma2 = sigma2)
    )
    plot(fit, "vpc", correct = correct, nsim = 20, seed = 1)$layers[[1]]$data$response
  }
  wanted <- rows$y * 100 / rows$dose
  logged <- transform(rows, y = log(y), x = log(dose))
  expect_equal(corrected(y ~ dose * exp(-k * t), error = "exponential"), wanted)
  expect_equal(corrected(log(y) ~ log(dose) - k * t), log(wanted))
  expect_equal(corrected(y ~ log(dose * exp(-k * t)), logged), log(wanted))
  expect_equal(corrected(y ~ x - k * t, logged, "add"), log(wanted))
  expect_equal(corrected(y ~ x - 4 - k * t, transform(logged, y = y - 4)), log(wanted) - 4)
  faint <- transform(rows, dose = replace(dose, dose == 10, 1e-9), y = replace(y, dose == 10, 0.1))
  found <- corrected(y ~ dose * exp(-k * t), faint)
  expect_equal(found[faint$dose > 1], wanted[faint$dose > 1])
  expect_equal(found[1:2], 2 * 100 * exp(-(1:2) / 2))
})

test_that("default bins keep the samples of one nominal time together", {
  withr::local_seed(1)
  planned <- rep(c(0.5, 1, 2, 4, 8, 12, 24), 60)
  bins_of <- function(x, series = rep(1:60, each = 7)) {
    as.integer(choose_bins(list(x = x, series = series), list())(x))
  }
  scattered <- planned * runif(420, 0.85, 1.15)
  expect_identical(bins_of(scattered), rep(1:7, 60))
  expect_identical(bins_of(round(scattered, 1)), rep(1:7, 60))
  expect_identical(bins_of(planned + runif(420, -0.1, 0.1)), rep(1:7, 60))
  expect_identical(bins_of(planned * runif(420, 0.95, 1.05), 1:420), rep(1:7, 60))
  expect_identical(bins_of(planned, 1:420), rep(1:7, 60))
  expect_gte(max(bins_of(runif(420, 0, 24))), 10)
})
