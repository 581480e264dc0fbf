test_that("parameters in the null space are named, and the others keep valid standard errors", {
  plain <- fit_seeded(line_model(), orthodont)
  for (unit in c(1, 1e8)) {
    product <- mixed_model(y ~ a + k * b * age, c(a = 15, k = 2, b = 1 / unit), random = "a")
    fit <- with_warnings(fit_seeded(product, transform(orthodont, age = age * unit)))
    expect_identical(warned(fit)$unidentified$terms, c("k", "b"))
    expect_equal(c(logLik(fit)), c(logLik(plain)))
    for (type in c("score", "observed", "sandwich")) {
      expect_warning(
        covariance <- vcov(fit, type = type),
        "`k` and `b`",
        class = "latentfim_warning_unidentified"
      ) |>
        suppressWarnings()
      expect_equal(
        sqrt(diag(covariance)),
        c(se(plain, type)[1], k = NA, b = NA, se(plain, type)[3:4]),
        tolerance = 1e-5
      )
    }
  }
})

test_that("that holds where the likelihood is integrated numerically", {
  data <- pk_data(40)
  scaled <- update(pk_model(), . ~ share * ., start = c(share = 0.8))
  fit <- with_warnings(fit_seeded(scaled, data))
  expect_setequal(warned(fit)$unidentified$terms, c("V", "Cl", "share"))
  rest <- c("ka", names(pk_truth)[4:7])
  expect_within(se(fit)[rest], se(fit_seeded(pk_model(), data))[rest], 0.01)
})

test_that("a badly conditioned model is not taken for an unidentified one", {
  fit <- expect_no_warning(fit_seeded(line_model(), transform(orthodont, age = age + 20000)))
  expect_within(se(fit)[-1], se(fit_seeded(line_model(), orthodont))[-1], 1e-4)
})

test_that("with no more subjects than parameters the score matrix is singular, and says why", {
  model <- mixed_model(
    circumference ~ SSlogis(age, Asym, xmid, scal),
    c(Asym = 150, xmid = 600, scal = 300),
    random = "Asym"
  )
  fit <- fit_mixed(model, Orange, "Tree")
  expect_warning(
    covariance <- vcov(fit),
    "5 for 5.*type = \"observed\"",
    class = "latentfim_warning_few_subjects"
  )
  expect_true(all(is.na(covariance)))
  expect_equal(c(logLik(fit)), -131.57, tolerance = 1e-4)
  expect_true(all(is.finite(expect_no_warning(vcov(fit, type = "observed")))))
})

test_that("one subject's own coefficient makes only the score matrix singular", {
  data <- transform(orthodont, special = id == "M01")
  fit <- expect_no_warning(fit_seeded(line_model(covariates = list(a = ~special)), data))
  expect_identical(warned(with_warnings(vcov(fit)))$singular$terms, "a.specialTRUE")
  expect_false(anyNA(se(fit)))
})

test_that("disagreeing standard errors come with advice that suits the number of subjects", {
  few <- fit_seeded(pk_model(), theoph)
  expect_warning(
    vcov(few),
    "few subjects.*type = \"observed\"",
    class = "latentfim_warning_disagreement"
  )
  expect_no_warning(vcov(few, type = "observed"))
  expect_output(print(summary(few)), "few subjects")
  counts <- withr::with_seed(1, data.frame(id = 1:300, y = rnbinom(300, size = 1, mu = 5)))
  many <- fit_seeded(mixed_model(y ~ dpois(a), c(a = 1), "log", random = NULL), counts)
  expect_warning(
    vcov(many, type = "observed"),
    "misspecified.*sandwich",
    class = "latentfim_warning_disagreement"
  )
  expect_equal(c(expect_no_warning(vcov(many, type = "sandwich"))), var(counts$y) * 299 / 300^2)
})

test_that("a variance of zero is reached and named, and the rest is the simpler model's", {
  # Every subject has the same total, so there is less spread between them than chance would give.
  data <- data.frame(id = rep(1:20, each = 3), age = 0:2, y = c(replicate(10, c(1, 3, 5, 4, 2, 3))))
  peers <- list(lm(y ~ age, data), glm(y ~ age, poisson, data, control = list(epsilon = 1e-12)))
  models <- list(
    line_model(),
    mixed_model(y ~ dpois(exp(a + b * age)), c(a = 0, b = 0), random = "a")
  )
  for (k in 1:2) {
    fit <- with_warnings(fit_seeded(models[[k]], data))
    expect_identical(warned(fit)$boundary$terms, "omega2.a")
    expect_identical(coef(fit)[["omega2.a"]], 0)
    expect_equal(c(logLik(fit)), c(logLik(peers[[k]])), tolerance = 1e-6)
    expect_within(se(fit)[1:2], sqrt(diag(vcov(peers[[k]])) * c(58 / 60, 1)[[k]]), 1e-3)
    expect_true(is.na(se(fit)[["omega2.a"]]))
    expect_warning(fim(fit), class = "latentfim_warning_boundary")
  }
})

test_that("a correlation of one is reached and named, with the constrained standard errors", {
  data <- withr::with_seed(
    1,
    transform(
      expand.grid(age = 0:4, id = 1:30),
      y = 1 + rnorm(30)[id] * (1 + 0.2 * age) + 0.5 * age + rnorm(150)
    )
  )
  fit <- with_warnings(fit_seeded(line_model(random = list(c("a", "b"))), data))
  expect_identical(warned(fit)$boundary$terms, "cov.a.b")
  expect_equal(attr(VarCorr(fit), "correlation")[1, 2], 1)
  skip_if_not_installed("numDeriv")
  exact <- reference_information(
    gaussian_likelihood(data, function(subject, theta) {
      loading <- sqrt(theta[["omega2.a"]]) + sqrt(theta[["omega2.b"]]) * subject$age
      list(
        mean = theta[["a"]] + theta[["b"]] * subject$age,
        covariance = tcrossprod(loading) + diag(theta[["sigma2"]], 5)
      )
    }),
    coef(fit)[-5]
  )
  expect_equal(c(logLik(fit)), exact$log_likelihood)
  expect_lt(max(abs(colSums(exact$scores))), 1e-4)
  expect_within(se(fit)[-5], sqrt(diag(solve(exact$observed))), 1e-5)
})

test_that("a residual variance of a combined error can be zero", {
  data <- withr::with_seed(
    1,
    transform(
      expand.grid(age = 1:5, id = 1:30),
      y = 10 * age + rnorm(30)[id] + rnorm(150) * (6 - age)
    )
  )
  fit <- with_warnings(fit_seeded(line_model(error = "combined"), data))
  expect_true("sigma2.prop" %in% warned(fit)$boundary$terms)
  expect_equal(
    c(logLik(fit)),
    c(logLik(suppressWarnings(fit_seeded(line_model(), data)))),
    tolerance = 1e-6
  )
})

test_that("intervals stay within each parameter's range", {
  intervals <- suppressWarnings(confint(fit_seeded(pk_model(), theoph)))
  expect_true(all(intervals > 0))
  fit <- fit_seeded(line_model(), orthodont)
  expect_equal(
    c(confint(fit, "b", 0.9, "observed")),
    coef(fit)[["b"]] + qnorm(c(0.05, 0.95)) * se(fit)[["b"]]
  )
  rare <- fit_mixture(mixture_model("poisson", 2), c(0:3, 30), weights = c(30, 40, 20, 10, 1))
  expect_lt(suppressWarnings(confint(rare, "alpha1", type = "observed"))[[2]], 1)
})

test_that("separation is named, and the other standard errors are those of the other subjects", {
  model <- mixed_model(y ~ dbinom(1, plogis(a + b * age)), c(a = 0, b = 0), random = "a")
  data <- simulated(model, expand.grid(age = 0:5, id = 1:40), c(a = -1, b = 0.3, omega2.a = 1.5))
  both <- rbind(transform(data, arm = 0), transform(data, id = id + 40, y = 1, arm = 1))
  by_arm <- update(model, covariates = list(a = ~arm))
  for (seed in 1:5) {
    fit <- with_warnings(fit_mixed(by_arm, both, "id", control = saem_control(seed = seed)))
    expect_identical(warned(fit)$separation$terms, "a.arm")
    expect_true(is.na(se(fit)[["a.arm"]]))
  }
  expect_within(se(fit)[-3], se(fit_seeded(model, data)), 0.01)
  expect_named(
    warned(with_warnings(fit_seeded(update(model, random = NULL), transform(data, y = age > 2)))),
    "separation"
  )
})

test_that("a parameter with no finite estimate is named", {
  data <- withr::with_seed(1, data.frame(id = 1:200, y = rbinom(200, 8, 0.5)))
  fit <- with_warnings(fit_seeded(
    mixed_model(y ~ dnbinom(size = k, mu = m), c(m = 3, k = 2), "log", random = NULL),
    data
  ))
  expect_identical(warned(fit)$unbounded$terms, "k")
  expect_equal(c(logLik(fit)), sum(dpois(data$y, mean(data$y), log = TRUE)), tolerance = 1e-6)
})

test_that("a run that is too short says so, and is kept", {
  poor <- c(pk_truth[1:3] * c(3, 3, 0.3), pk_truth[4:7])
  fit <- with_warnings(fit_seeded(
    pk_model(),
    pk_data(50),
    c(0, 5),
    function(k) 0.05,
    chains = 1,
    refine = FALSE,
    start = poor
  ))
  expect_true(all(c("not_converged", "poor_mixing") %in% names(warned(fit))))
  expect_match(conditionMessage(warned(fit)$poor_mixing), "latentfim-diagnosis")
  expect_output(print(summary(fit)), "has not converged")
})

test_that("small steps do not pass for convergence", {
  poor <- c(pk_truth[1:3] * c(3, 3, 0.3), pk_truth[4:7])
  for (seed in 1:5) {
    control <- saem_control(c(0, 12), function(k) 0.01, chains = 1, refine = FALSE, seed = seed)
    fit <- suppressWarnings(fit_mixed(pk_model(), pk_data(50), "id", poor, control))
    expect_false(fit$diagnosis$converged)
  }
})

test_that("data without noise do not converge, and say why", {
  fit <- with_warnings(fit_seeded(line_model(), transform(orthodont, y = 1 + 2 * age)))
  expect_match(conditionMessage(warned(fit)$not_converged), "without noise")
})

test_that("an observed matrix that is not positive definite gives no standard errors", {
  fit <- mixed_fit_at(line_model(), orthodont, "id", c(a = 17, b = 0.66, omega2.a = 4, sigma2 = 40))
  expect_warning(
    covariance <- vcov(fit, type = "observed"),
    "`sigma2`",
    class = "latentfim_warning_not_positive_definite"
  )
  expect_true(all(is.na(covariance)))
})

test_that("a corner that derivatives miss is reported, and a harmless one is not", {
  design <- transform(expand.grid(age = seq(0, 10, 2), id = 1:40))
  broken <- mixed_model(
    y ~ a + ifelse(age > knot + shift * (age > 5), 3, 0),
    c(a = 0, knot = 5, shift = 0.5),
    random = "knot"
  )
  theta <- c(a = 0, knot = 5, shift = 0.5, omega2.knot = 4, sigma2 = 1)
  information <- with_warnings(fim(broken, simulated(broken, design, theta), "id", theta))
  expect_identical(warned(information)$not_smooth$terms, "shift")
  expect_no_warning(fit_seeded(update(line_model(), . ~ pmax(., 1e-9)), orthodont))
})

test_that("a model that is not finite at the start names the first row", {
  expect_refusal(
    fit_seeded(mixed_model(y ~ log(a - age), c(a = 11)), orthodont),
    "not_finite",
    "row 3 \\(subject M01\\)"
  )
  expect_refusal(fit_seeded(mixed_model(y ~ age / a, c(a = 0)), orthodont), "not_finite", "row 1 ")
  expect_refusal(
    fit_seeded(pk_model(error = "proportional"), theoph),
    "zero_prediction",
    "rows 1 \\(subject 1\\), 12 .*combined"
  )
  expect_refusal(
    fit_seeded(pk_model(error = "exponential"), theoph),
    "response",
    "rows 12 \\(subject 2\\).*combined"
  )
})
