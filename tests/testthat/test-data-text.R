accented <- transform(
  orthodont,
  id = paste("Zo\u00eb", id),
  site = ifelse(sex == "Male", "Bern", "Z\u00fcrich"),
  visit = ifelse(age > 10, "apr\u00e8s", "avant")
)
model <- mixed_model(
  y ~ a + b * (visit == "apr\u00e8s"),
  c(a = 15, b = 1),
  random = "a",
  covariates = list(a = ~site)
)

test_that("text from read.csv() works in every column, encoding and locale", {
  reference <- nlme::lme(y ~ I(age > 10) + sex, orthodont, ~ 1 | id, method = "ML")
  lines <- c(paste(names(accented), collapse = ","), do.call(paste, c(accented, sep = ",")))
  path <- withr::local_tempfile()
  for (locale in unique(c(Sys.getlocale("LC_CTYPE"), "C"))) {
    withr::local_locale(LC_CTYPE = locale)
    for (encoding in c("UTF-8", "latin1")) {
      writeBin(unlist(iconv(paste0(lines, "\n"), "UTF-8", encoding, toRaw = TRUE)), path)
      for (as_factors in c(FALSE, TRUE)) {
        data <- utils::read.csv(path, colClasses = "character")
        if (as_factors) {
          texts <- c("id", "site", "visit")
          data[texts] <- lapply(data[texts], function(x) factor(x, unique(x)))
        }
        fit <- fit_seeded(model, data)
        expect_equal(c(logLik(fit)), c(logLik(reference)), tolerance = 1e-6)
        expect_output(print(summary(fit)), "a.siteZ")
        expect_equal(predict(fit, accented[105:108, ]), fitted(fit)[105:108])
      }
    }
  }
})

test_that("one identifier in two encodings is one subject", {
  mixed <- transform(accented, id = ifelse(age > 10, iconv(id, "UTF-8", "latin1"), id))
  expect_identical(numbers_of(fit_seeded(model, mixed)), numbers_of(fit_seeded(model, accented)))
})

test_that("#N/A and Fortran's exponents are read in data frames too", {
  data <- transform(orthodont, y = replace(sub("e", "D", sprintf("%e", y)), 1, "#N/A"))
  expect_identical(
    numbers_of(suppressMessages(fit_seeded(line_model(), data))),
    numbers_of(fit_seeded(line_model(), orthodont[-1, ]))
  )
})
