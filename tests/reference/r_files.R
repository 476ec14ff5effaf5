# Writes kinds.rds and kinds.RData: a data frame with each kind of column that R users have.
# Run it in this folder, with the package haven.
main <- data.frame(y = c(3, 1, 4, 1, 5, 9, 2, 6, 5), t = c(1L, 0L, 1L, 0L, 1L, 0L, 1L, 0L, 1L))
main$day <- as.Date("1970-01-01") + 1:9
main$moment <- as.POSIXct("1970-01-01", tz = "UTC") + 43200 * 1:9
main$stay <- as.difftime(1:9, units = "weeks")
main$group <- factor(c("NA", "west", "east", "NA", "west", "east", "east", NA, "west"), exclude = NULL)
main$group <- factor(main$group, levels = c("west", "unused", "NA", "east"))
main$answer <- haven::labelled_spss(
  c(1, 2, 3, 1, 2, 3, 9, 1, 2), c(yes = 1, no = 2, maybe = 3, refused = 9), na_values = 9
)
main$scaled <- scale(1:9, center = 3, scale = FALSE)
main$flag <- c(TRUE, FALSE, TRUE, TRUE, FALSE, FALSE, TRUE, TRUE, NA)
main$unused <- as.list(1:9)
saveRDS(tibble::as_tibble(main), "kinds.rds")
pilot <- main[1:4, ]
model <- lm(y ~ t, main)
helper <- function(x) x + 1
save(pilot, main, model, helper, file = "kinds.RData", compress = "xz")
