weighed <- transform(orthodont, wt = 40 + match(id, unique(id))^1.2)
fit_with <- function(formula) {
  suppressWarnings(fit_seeded(line_model(covariates = list(a = formula)), weighed))
}
new <- data.frame(age = 0, wt = c(50, 120), sex = "Male")

test_that("summaries keep their fitted values in new data", {
  wt <- weighed$wt
  standardise <- function(x, centre = mean(x)) {
    spread <- sd(x)
    (x - centre) / spread
  }
  terms <- list(
    list(~ log(wt / median(wt)), log(new$wt / median(wt))),
    list(~ I(wt - base::mean(wt[sex == "Female"])), new$wt - mean(wt[weighed$sex == "Female"])),
    list(~ I(scale(wt)^2), (new$wt - mean(wt))^2 / var(wt)),
    list(~ I(wt > quantile(wt, 0.75)), c(0, 1)),
    list(~ cut(wt, c(0, median(wt), Inf)), c(0, 1)),
    list(~ ecdf(wt)(wt), ecdf(wt)(new$wt)),
    list(~ standardise(wt), (new$wt - mean(wt)) / sd(wt)),
    list(~ as.numeric(factor(sex)), c(1, 1))
  )
  for (term in terms) {
    fit <- fit_with(term[[1]])
    effect <- coef(fit)[startsWith(names(coef(fit)), "a.")]
    wanted <- coef(fit)[["a"]] + effect * term[[2]]
    found <- predict(fit, new, level = "population")
    expect_equal(unname(found), unname(wanted), label = deparse(term[[1]]))
    expect_equal(predict(fit, weighed[108, ]), fitted(fit)[108])
  }
  fit <- fit_with(~ poly(wt - mean(wt), 2))
  expect_equal(predict(fit, weighed[7, ]), fitted(fit)[7])
})

test_that("a term with no meaning beyond the fitted rows is kept on those, and refused on others", {
  for (formula in c(~ rank(wt), ~ cut(wt, 2))) {
    fit <- fit_with(formula)
    expect_equal(predict(fit, weighed[c(108, 7), ]), fitted(fit)[c(108, 7)])
    expect_refusal(predict(fit, new, level = "population"), "covariate", "on the other rows")
  }
})

test_that("too many covariate effects are refused before their matrix is built", {
  count <- 1e5
  data <- data.frame(id = 1:count, code = paste0("s", 1:count), age = 1, y = 1)
  data <- transform(data, u = factor(id %% 199), v = factor(id %% 197), w = factor(id %% 193))
  refused <- function(covariates, pattern) {
    expect_refusal(fit_seeded(line_model(covariates = covariates), data), "limit", pattern)
  }
  # Either matrix would take 80 GB or more.
  refused(list(a = ~code), "`code` of `a` alone has 99,999 effects")
  refused(list(a = ~ u * v * w), "`u:v:w`")
  refused(list(a = ~u, b = ~v), "`v` of `b`")
  refused(list(a = stats::reformulate(paste0("x", 1:40, collapse = "*"))), "250 parameters")
})
