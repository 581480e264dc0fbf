lines <- fit_seeded(line_model(random = list(c("a", "b"))), orthodont)
ages <- data.frame(age = c(8, 16))
design <- cbind(1, ages$age)
observed <- quietly(vcov(lines, "observed"))
of_mean <- rowSums(design %*% observed[1:2, 1:2] * design)

test_that("population standard errors and confidence intervals are the linear model's", {
  found <- quietly(predict(lines, ages, se.fit = TRUE, interval = "confidence", conf.level = 0.9))
  expect_equal(unname(found$se.fit), sqrt(of_mean), tolerance = 1e-8)
  wanted <- drop(design %*% fixef(lines)) + outer(sqrt(of_mean), qnorm(c(0.5, 0.05, 0.95)))
  expect_equal(found$fit, `dimnames<-`(wanted, list(1:2, c("fit", "lwr", "upr"))), tolerance = 1e-8)
  by_score <- quietly(predict(lines, ages, se.fit = TRUE, information = "score"))$se.fit
  expect_equal(unname(by_score^2), rowSums(design %*% quietly(vcov(lines))[1:2, 1:2] * design))
})

test_that("a subject's own have the conditional variance and the parameters' share", {
  skip_if_not_installed("numDeriv")
  own <- orthodont[orthodont$id == "M09", ]
  rows <- cbind(1, own$age)
  conditional <- function(theta) {
    prior <- matrix(theta[c(3, 5, 5, 4)], 2)
    covariance <- solve(solve(prior) + crossprod(rows) / theta[[6]])
    effects <- covariance %*% crossprod(rows, own$y - rows %*% theta[1:2]) / theta[[6]]
    list(mean = drop(design %*% (theta[1:2] + effects)), covariance = covariance)
  }
  slopes <- numDeriv::jacobian(function(theta) conditional(theta)$mean, coef(lines))
  at <- conditional(coef(lines))
  variance <- rowSums(design %*% at$covariance * design) + rowSums(slopes %*% observed * slopes)
  found <- quietly(predict(lines, cbind(ages, id = "M09"), se.fit = TRUE, interval = "prediction"))
  expect_equal(unname(found$se.fit), sqrt(variance), tolerance = 1e-4)
  margin <- qnorm(0.975) * sqrt(variance + sigma(lines)^2)
  expect_equal(unname(found$fit[, "upr"]), at$mean + margin, tolerance = 1e-4)
})

test_that("new subjects have every source of variance", {
  fit <- fit_seeded(line_model(fixed = c(omega2.a = 4, sigma2 = 2)), orthodont[1:12, ])
  covariance <- quietly(vcov(fit, "observed"))
  total <- 6 + rowSums(design %*% covariance * design)
  nsim <- 10000
  ends <- quietly(predict(fit, ages, interval = "prediction", nsim = nsim, seed = 1))
  scores <- (ends[, -1] - ends[, 1]) / sqrt(total)
  expect_lt(max(abs(abs(scores) - 1.96)), 4 * sqrt(0.025 * 0.975 / nsim) / dnorm(1.96))
  new <- data.frame(ages, id = "new", y = NA)
  for (is_uncertain in c(FALSE, TRUE)) {
    draws <- quietly(simulate(fit, nsim, 1, newdata = new, uncertainty = is_uncertain))
    wanted <- 4 + diag(2, 2) + is_uncertain * design %*% covariance %*% t(design)
    expect_same_information(cov(t(as.matrix(draws))), wanted, 4 * sqrt(2 / nsim))
  }
})

test_that("drawn parameters stay in range, and to first order have the estimates' covariance", {
  skip_if_not_installed("numDeriv")
  model <- mixed_model(
    y ~ a + b * x + q * x^2,
    c(a = 1, b = 1, q = 1),
    random = list(c("a", "b", "q"))
  )
  theta <- c(a = 1, b = 2, q = 3, omega2.a = 2, omega2.b = 1, omega2.q = 1, sigma2 = 0.2)
  theta <- c(theta, cov.a.b = 0.8, cov.a.q = -0.7, cov.b.q = 0.1)
  fit <- fit_seeded(model, simulated(model, expand.grid(x = -2:2, id = 1:25), theta))
  spread <- quietly(estimate_distribution(fit, "observed"))
  expect_equal(spread$at(numeric(10)), coef(fit))
  slopes <- numDeriv::jacobian(spread$at, numeric(10))
  expect_same_information(tcrossprod(slopes), quietly(vcov(fit, "observed")), 1e-6)
  drawn <- attr(quietly(simulate(fit, 200, seed = 1, uncertainty = TRUE)), "theta")
  lowest <- function(theta) min(eigen(joint_covariance(model, theta))$values)
  expect_gt(min(apply(drawn, 1, lowest)), 0)
})

test_that("intervals for probabilities are glm()'s", {
  data <- data.frame(id = 1:8, x = 1:8, y = c(0, 1, 1, 3, 2, 5, 5, 6))
  model <- mixed_model(y ~ dbinom(6, plogis(a + b * x)), c(a = 0, b = 0), random = NULL)
  theirs <- predict(glm(cbind(y, 6 - y) ~ x, binomial, data), data, se.fit = TRUE)
  found <- quietly(predict(fit_seeded(model, data), data, "population", interval = "confidence"))
  wanted <- 6 * plogis(theirs$fit + outer(theirs$se.fit, qnorm(c(0.5, 0.025, 0.975))))
  expect_equal(unname(found), unname(wanted), tolerance = 1e-4)
})

test_that("a new regimen is simulated on its own rows", {
  model <- bolus_model(error = "exponential")
  data <- simulated(model, repeated(dosed(1:6), 6), c(V = 10, Cl = 1, sigma2 = 1e-8))
  fit <- quietly(fit_seeded(model, data))
  regimen <- dosed(c(6, 18), II = 12, ADDL = 1)
  wanted <- c(NA, bolus_curve(100, 6), sum(bolus_curve(100, c(6, 18))))
  withr::local_seed(1)
  before <- .Random.seed
  draws <- quietly(simulate(fit, 2, 1, newdata = regimen, uncertainty = TRUE))
  expect_identical(.Random.seed, before)
  expect_equal(draws$sim_2, wanted, tolerance = 1e-3)
  stacked <- simulate(fit, 2, 1, "data", newdata = regimen)
  expect_equal(stacked$y, rep(wanted, 2), tolerance = 1e-3)
  ends <- quietly(predict(fit, regimen, interval = "prediction", nsim = 100))
  expect_equal(unname(ends[, "lwr"]), wanted, tolerance = 1e-3)
})

test_that("what cannot be given is refused", {
  expect_refusal(predict(lines, interval = "wide"), "argument", "confidence")
  expect_refusal(predict(lines, se.fit = TRUE, information = "x"), "argument", "information")
  expect_refusal(predict(lines, type = "category", se.fit = TRUE), "argument", "response")
  expect_refusal(simulate(lines, uncertainty = "yes"), "argument", "uncertainty")
  expect_warning(predict(lines, conf.level = 0.9), class = "latentfim_warning_ignored_argument")
  twice <- mixed_model(y ~ a + b + 0 * age, c(a = 10, b = 10), random = "a")
  fit <- quietly(fit_seeded(twice, orthodont))
  expect_refusal(quietly(simulate(fit, uncertainty = TRUE)), "no_uncertainty", "`a`")
})

test_that("observations in new data are not ignored in silence", {
  warning <- "latentfim_warning_unused_responses"
  message <- "latentfim_message_unused_responses"
  stranger <- data.frame(id = "new", age = c(8, 16), y = c(30, NA))
  expect_true(
    "unused_responses" %in% names(warned(with_warnings(predict(lines, stranger, se.fit = TRUE))))
  )
  expect_message(predict(lines, stranger, "population"), "id new", class = message)
  expect_message(predict(lines, stranger[-1], "population"), class = message)
  expect_message(simulate(lines, newdata = stranger), class = message)
  expect_refusal(predict(lines, stranger), "unknown_subject", "own observations")
  later <- rbind(orthodont, data.frame(id = "M09", age = 16, sex = "Male", y = 35))
  expect_warning(predict(lines, later), "(id M09)", fixed = TRUE, class = warning)
  expect_warning(suppressMessages(augment(lines, later)), class = warning)

  expect_silent(predict(lines, orthodont[c(9, 3, 50), ]))
  expect_silent(predict(lines, transform(orthodont, age = age + 1)))
  expect_silent(predict(lines, transform(later, y = NA)))
  expect_silent(predict(fit_seeded(line_model(random = NULL), orthodont), later))

  peer <- nlme::lme(log(y) ~ age, orthodont, ~ 1 | id, method = "ML")
  expect_warning(predict(as_latentfim(peer), later), "M09", class = warning)
  expect_silent(predict(as_latentfim(peer), orthodont))
})
