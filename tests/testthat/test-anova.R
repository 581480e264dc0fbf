fitted_as <- function(formula, start, ..., data = orthodont) {
  suppressWarnings(fit_seeded(mixed_model(formula, start, ...), data))
}
notes <- function(table) gsub(" +", " ", paste(attr(table, "heading"), collapse = " "))

expect_tested <- function(small, large, note = NULL) {
  table <- suppressWarnings(anova(large, small))
  gain <- max(0, c(logLik(large)) - c(logLik(small)))
  further <- length(coef(large)) - length(coef(small))
  expect_equal(table[2, "Pr(>Chisq)"], pchisq(2 * gain, further, lower.tail = FALSE))
  expect_match(notes(table), note %||% "^Likelihood-ratio tests $")
}

expect_untested <- function(small, large, note = "not nested") {
  table <- suppressWarnings(anova(small, large))
  expect_identical(table[2, "Pr(>Chisq)"], NA_real_)
  expect_match(notes(table), note)
}

line <- fitted_as(y ~ a + b * age, c(a = 15, b = 1), random = "a")
by_sex <- update(line, covariates = list(a = ~sex))
slopes <- update(line, random = list(c("a", "b")))

test_that("anova() is nlme's likelihood-ratio test, and notes a boundary", {
  table <- anova(by_sex, small = line, test = "Chisq")
  peer <- nlme::lme(y ~ age, orthodont, ~ 1 | id, method = "ML")
  wanted <- anova(peer, nlme::lme(y ~ age + sex, orthodont, ~ 1 | id, method = "ML"))
  expect_identical(rownames(table), c("small", "by_sex"))
  expect_equal(table[2, "Pr(>Chisq)"], wanted[2, "p-value"], tolerance = 1e-5)
  expect_tested(update(line, random = NULL), line, "`omega2.a` is tested on the boundary")
  expect_tested(line, slopes, "`omega2.b` is tested on the boundary")
  expect_tested(update(line, random = c("a", "b")), slopes)
  expect_refusal(anova(line, update(by_sex, data = orthodont[-1, ])), "data", "same responses")
  expect_refusal(anova(line, by_sex, test = "F"), "argument", "`test`")
  expect_refusal(anova(line, by_sex, refit = FALSE), "argument", "no argument `refit`")
})

test_that("nesting is found however the models are written", {
  start <- c(p = 24, q = 1, r = 0)
  expect_tested(line, fitted_as(y ~ p + q * (age - 11) + r * (age - 11)^2, start, random = "p"))
  in_years <- transform(orthodont, year = age + 1990)[108:1, ]
  quadratic <- y ~ p + q * year + r * year^2
  expect_tested(line, fitted_as(quadratic, start, random = "p", data = in_years))
  expect_tested(line, fitted_as(y ~ p + q * (age / 10)^(1 + r), start, random = "p"))
  two_lines <- y ~ ifelse(sex == "Male", p + q * age, r + s * age) + u
  two_lines <- fitted_as(two_lines, c(start, s = 1, u = 0), random = "u", fixed = c(u = 0))
  expect_tested(by_sex, two_lines)
  expect_tested(line, as_latentfim(nlme::lme(y ~ age * sex, orthodont, ~ 1 | id, method = "ML")))
  expect_tested(update(line, fixed = c(b = 0.5, omega2.a = 3)), line)
  # Independent effects at another origin are a special case of correlated ones.
  expect_tested(fitted_as(y ~ p + q * (age - 11), start[1:2]), slopes)
  # No subject has both effects, so their covariance does not matter.
  apart <- y ~ ifelse(sex == "Male", p, r) + q * age
  expect_tested(by_sex, fitted_as(apart, start, random = c("p", "r")))
  spread <- y ~ dnorm(p + q * age, exp(s + r * age))
  expect_tested(line, fitted_as(spread, c(start, s = 0), random = "p"))
  scaled <- fitted_as(
    y ~ p + q * age + r * u,
    c(p = 15, q = 1, r = 1, u = 0),
    random = "u",
    fixed = c(u = 0, omega2.u = 1)
  )
  expect_tested(update(line, random = NULL), scaled)
  expect_tested(scaled, by_sex)
})

test_that("models that are not nested get no p-value", {
  start <- c(a = 15, b = 1)
  expect_untested(by_sex, slopes)
  expect_untested(line, update(by_sex, y ~ a + b * log(age)))
  expect_untested(line, update(by_sex, random = "b"))
  expect_untested(line, update(by_sex, transform = c(a = "log")))
  expect_untested(line, update(by_sex, error = "proportional"))
  expect_untested(line, update(by_sex, data = transform(orthodont, id = paste(id, age > 10))))
  expect_untested(line, update(slopes, fixed = coef(line)["b"]))
  expect_untested(line, update(slopes, fixed = coef(line)["omega2.a"]))
  expect_untested(line, update(by_sex, data = transform(orthodont, age = rev(age)^2)))
  expect_untested(fitted_as(y ~ a + b * (age - 11), start), update(by_sex, random = c("a", "b")))
  expect_untested(line, update(line, error = "exponential"), "as many parameters")
})

test_that("nonlinear models are nested by their distributions, not their names", {
  rates <- conc ~ dose * ka / (V * (ka - k)) * (exp(-k * time) - exp(-ka * time))
  by_rate <- function(random) {
    fitted_as(rates, c(ka = 1, V = 30, k = 0.1), "log", random = random, data = theoph)
  }
  small <- fit_seeded(pk_model(random = c("ka", "Cl")), theoph)
  # With a common volume, a random clearance is a random rate constant.
  expect_tested(small, by_rate(c("ka", "V", "k")), "`omega2.V` is tested on the boundary")
  expect_tested(small, update(small, error = "combined", data = theoph), "`sigma2.prop`")
  expect_untested(by_rate(c("ka", "V")), update(small, covariates = list(V = ~ log(dose))))
})

test_that("a limit of the larger model is nested in it, on its boundary", {
  design <- expand.grid(x = seq(-1, 1, length = 6), id = 1:40)
  formula <- y ~ dnbinom(size = k, mu = exp(a + b * x))
  spread <- mixed_model(formula, c(a = 1, b = 0, k = 2), c(k = "log"), "a")
  counts <- simulated(spread, design, c(a = 1, b = 0.3, k = 2, omega2.a = 0.2))
  plain <- fitted_as(y ~ dpois(exp(a + b * x)), c(a = 0, b = 0), random = "a", data = counts)
  expect_tested(plain, fit_seeded(spread, counts), "`k` is tested on the boundary")
  inflated <- fitted_as(
    y ~ log_density(log(p * (y == 0) + (1 - p) * dpois(y, exp(c + d * x)))),
    c(c = 0, d = 0, p = 0.2),
    c(p = "logit"),
    random = "c",
    data = counts
  )
  expect_tested(plain, inflated, "`p` is tested on the boundary")
})

test_that("a parameter without effect under the smaller model is noted", {
  model <- mixed_model(y ~ a + c * exp(-k * time), c(a = 1, c = 2, k = 1), c(k = "log"), "a")
  theta <- c(model$start, omega2.a = 1, sigma2 = 0.1)
  data <- simulated(model, expand.grid(time = 0:5, id = 1:20), theta)
  flat <- fitted_as(y ~ a, c(a = 1), data = data)
  expect_tested(flat, fit_seeded(model, data), "`k` has no effect")
})

test_that("a degenerate fit gets no p-value", {
  twice <- suppressWarnings(update(line, . ~ . + c * age, start = c(c = 0)))
  expect_untested(line, twice, "large has parameters that are not identifiable")
  # REML's estimates lie near the maximum with many subjects, but not with few.
  reml <- function(data) suppressWarnings(as_latentfim(nlme::lme(y ~ age + sex, data, ~ 1 | id)))
  expect_lt(c(logLik(by_sex)) - c(logLik(reml(orthodont))), 0.05)
  expect_tested(line, reml(orthodont))
  few <- orthodont[c(1:12, 65:76), ]
  expect_gt(c(logLik(update(by_sex, data = few))) - c(logLik(reml(few))), 0.2)
  expect_untested(update(line, data = few), reml(few), "large is not at the maximum")
  # Responses that are exactly their prediction of zero let the additive variance collapse.
  zeros <- transform(theoph, conc = conc * (time > 0))
  small <- fit_seeded(pk_model(), zeros)
  collapsed <- with_warnings(mixed_fit_at(
    pk_model(error = "combined"),
    zeros,
    "id",
    c(replace(coef(small), "sigma2", 1e-20), sigma2.prop = 0.03)
  ))
  expect_gt(c(logLik(collapsed)), c(logLik(small)) + 100)
  expect_untested(small, collapsed, "maximum")
  low <- by_sex
  low$log_likelihood <- line$log_likelihood - 1
  expect_untested(line, low, "missed its highest maximum")
})

test_that("mixtures are nested only through their fixed values", {
  free <- fit_mixture(mixture_model("gaussian", 2), faithful$waiting)
  equal <- update(free, fixed = c(sigma2.1 = 36, sigma2.2 = 36))
  expect_tested(equal, free)
  expect_tested(equal, update(free, fixed = c(sigma2.1 = 36)))
  expect_untested(equal, update(free, fixed = c(sigma2.1 = 30)))
  expect_untested(equal, update(free, fixed = c(alpha1 = 0.4)))
  expect_untested(update(free, family = "poisson"), free)
  expect_untested(update(free, components = 1), free, "number of components")
})

test_that("anova() says when the log-likelihoods' numerical errors could sway the test", {
  data <- joined_data(500)
  data <- transform(data[data$study %in% c(1, 3), ], z = sin(id))
  small <- joined_model(c(1, 3))
  large <- update(small, covariates = setNames(list(~z), names(small$start)[[1]]))
  notes_at <- function(precision) {
    fits <- lapply(list(small, large), fit_seeded, data, precision = precision)
    notes(anova(fits[[1]], fits[[2]]))
  }
  expect_match(notes_at(0.1), "statistic has a numerical error of about")
  expect_false(grepl("numerical error", notes_at(0.002)))
})
