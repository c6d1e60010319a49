DROP TABLE changes
